"""The figures as rows of text, which the page and the manual share."""

from typing import NamedTuple

from benchmarks.report.runs import TOPICS, Result, duels, lead_of, limit_of, share_of_limit

Races = dict[str, list[Result]]


class Table(NamedTuple):
    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: float) -> str:
    """Return three digits at most, but no exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.1f}" if value >= 10 else f"{value:.2f}"


def duration(seconds: float) -> str:
    return f"{number(seconds)} s" if seconds >= 1 else f"{number(1e3 * seconds)} ms"


def _memory(result: Result) -> str:
    if size := result.facts.get("process_bytes"):
        return f"{size / 1e6:,.0f}"
    size = result.facts.get("added_bytes")
    return "" if size is None else f"+{size / 1e6:,.0f}"


def _filled(title: str, header: list[str], rows: list[list[str]]) -> Table:
    """Return a table without its empty columns."""
    used = [k for k in range(len(header)) if any(row[k] for row in rows)]
    return Table(title, [header[k] for k in used], [[row[k] for k in used] for row in rows])


def beside_the_peers(races: Races) -> Table:
    rows = [
        [ours.work, duration(ours.seconds), peer.by, duration(peer.seconds), number(peer.seconds / ours.seconds)]
        for ours, peer in duels(races)
    ]
    return _filled("Beside the peers", ["Work", "tomogpu", "Peer", "Its time", "Its time over ours"], rows)


def steps(races: Races) -> Table:
    """Return a row for each problem, and a column for each step."""
    limit = limit_of(races)
    rows: dict[str, dict[str, str]] = {}
    for sides in races.values():
        if (lead := lead_of(sides)) and "step" in lead.facts:
            share = share_of_limit(lead, limit)
            cell = number(lead.rate) + (f" ({share:.0%})" if share else "")
            rows.setdefault(lead.work.partition(": ")[2], {})[lead.facts["step"]] = cell
    cells = [[problem, *(own.get(step, "") for step in ("forward", "adjoint", "fbp"))] for problem, own in rows.items()]
    title = "Billion updates a second, and their share of the machine's limit"
    return _filled(title, ["Problem", "Forward", "Adjoint", "FBP"], cells)


def shapes(races: Races) -> Table:
    rows: dict[str, dict[str, str]] = {}
    for work, sides in races.items():
        if (lead := lead_of(sides)) and lead.facts["topic"] == "Unusual shapes":
            step = work.partition(":")[0].replace("FDK", "FBP")
            for side in sides:
                rows.setdefault(side.by.removeprefix("tomogpu, "), {})[step] = (
                    "the usual" if side is lead else f"{lead.rate / side.rate:.1f}"
                )
    names = ["Forward", "Adjoint", "FBP"]
    cells = [[problem, *(own.get(step, "") for step in names)] for problem, own in rows.items()]
    return _filled("Unusual shapes: an update's time over that in the usual problem", ["Problem", *names], cells)


def topic(races: Races, name: str, with_peers: bool) -> Table:
    rows = []
    for work, sides in races.items():
        sides = [side for side in sides if side.facts["topic"] == name and (with_peers or not side.is_peer)]
        lead = lead_of(sides)
        for k, side in enumerate(sides):
            ratio = number(side.seconds / lead.seconds) if lead and side is not lead else ""
            by = f"{side.by} (a peer)" if side.is_peer else side.by
            error = f"{side.facts['error']:.2%}" if with_peers else ""
            published = side.facts.get("published", "")
            rows.append(["" if k else work, by, duration(side.seconds), ratio, _memory(side), error, published])
    header = ["Work", "By", "Time", "Over the first", "Memory, MB", "Error", "Published; we have not run it"]
    return _filled(name, header, rows)


def settings(races: Races) -> Table:
    found = {(f"{peer.by} {peer.facts['version']}", peer.facts["setting"]) for _, peer in duels(races)}
    return _filled("How the peers were set up", ["Peer", "Setting"], [list(row) for row in sorted(found)])


def for_the_manual(races: Races) -> list[Table]:
    own = [topic(races, name, with_peers=False) for name in TOPICS if name not in ("Projections", "Unusual shapes")]
    return [table for table in (beside_the_peers(races), steps(races), *own, shapes(races)) if table.rows]


def markdown(table: Table) -> str:
    lines = [table.header, ["---"] * len(table.header), *table.rows]
    cells = ([cell.replace("|", "\\|").replace("<", "&lt;") for cell in line] for line in lines)
    return f"### {table.title}\n\n" + "".join(f"| {' | '.join(line)} |\n" for line in cells)
