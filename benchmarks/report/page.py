"""The page: one file, which loads nothing else."""

from html import escape

from benchmarks.peers import NOT_RACED
from benchmarks.report import plots, tables
from benchmarks.report.changes import changes, verdict
from benchmarks.report.runs import TOPICS, Run, duels, failures_of, limit_of, races_of
from benchmarks.report.tables import Races, Table, number

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: white }
body { max-width: 72em; margin: 2em auto; padding: 0 1em }
h2 { margin: 1.4em 0 0.2em } h3 { margin: 1.8em 0 0.3em } p { margin: 0.4em 0 }
svg { width: 100%; height: auto } .verdict { font-size: 1.15em } .aside { color: #555 }
table { border-collapse: collapse; width: 100%; font-size: 0.92em; font-variant-numeric: tabular-nums }
th, td { text-align: left; padding: 0.15em 0.7em 0.15em 0; border-bottom: 1px solid #e4e4e4 }
summary { cursor: pointer; padding: 0.2em 0 }
"""


def _text(text: str, kind: str = "") -> str:
    return f'<p class="{kind}">{escape(text)}</p>'


def _table(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    return f"<table>{row(table.header, 'th')}{''.join(row(cells, 'td') for cells in table.rows)}</table>"


def _folded(table: Table, state: str = "") -> str:
    return f"<details{state}><summary>{escape(table.title)}</summary>{_table(table)}</details>" if table.rows else ""


def _factors(ratios: list[float]) -> str:
    return " to ".join(dict.fromkeys(map(number, (min(ratios), max(ratios)))))


def standings(runs: list[Run]) -> list[str]:
    """Return a sentence for each failure, and for each peer."""
    lines = [f"FAILED, so it has no time: {own['by']} in {own['work']}: {own['why']}." for own in failures_of(runs)]
    ratios: dict[str, list[float]] = {}
    for ours, peer in duels(races_of(runs)):
        ratios.setdefault(peer.by, []).append(peer.seconds / ours.seconds)
    for name, own in sorted(ratios.items()):
        won, lost = [ratio for ratio in own if ratio > 1], [1 / ratio for ratio in own if ratio <= 1]
        line = f"Against {name}, tomogpu won {len(won)} of {len(own)}"
        line += f", and was {_factors(won)} times as fast." if won else "."
        lines.append(line + (f" {name} won {len(lost)}, and was {_factors(lost)} times as fast." if lost else ""))
    return lines if ratios else [*lines, "In no race did tomogpu and a peer both get a time."]


def _absent(runs: list[Run], races: Races) -> str:
    seen = {side.by for sides in races.values() for side in sides} | {own["by"] for own in failures_of(runs)}
    absent = [
        f"{name} ({'in none of these races' if version else 'not installed'})"
        for name, version in runs[-1].setup["peers"].items()
        if name not in seen
    ]
    others = [f"{name} ({why})" for name, why in NOT_RACED.items() if name not in runs[-1].setup["peers"]]
    return f"Absent: {', '.join(absent + others)}. So this does not show which package is the fastest."


def _changes(runs: list[Run]) -> list[str]:
    if len(runs) < 2:
        return []
    found = changes(runs)
    parts = ["<h3>What got slower</h3>", _text(verdict(runs, found), "verdict")]
    header = ["Work", "By", "Before", "Now", "Now over before", "Its noise"]
    for title, chosen in (("Slower", [c for c in found if c.is_slower]), ("Faster", [c for c in found if c.is_faster])):
        table = Table(title, header, [change.cells() for change in chosen])
        parts.append(_table(table) if chosen and title == "Slower" else _folded(table))
    return parts


def _machine(runs: list[Run]) -> list[str]:
    races = races_of(runs)
    sources = (f"{run.name} ({run.setup['size']}, tomogpu {run.setup['version']}, {run.date[:10]})" for run in runs)
    parts = [
        f"<h2>{escape(runs[-1].title)}</h2>",
        _text(f"The {runs[-1].setup['backend']} backend, from {', '.join(sources)}.", "aside"),
        _text(f"Races: {len(races)}, with a peer in {len({ours.work for ours, _ in duels(races)})} of them.", "aside"),
        "<h3>Who won</h3>",
        *(_text(line, "verdict") for line in standings(runs)),
        _text(_absent(runs, races), "aside"),
        plots.winners(races),
        _folded(tables.settings(races), " open"),
        *_changes(runs),
    ]
    if plot := plots.growth(races):
        parts += [
            "<h3>How the cost grows</h3>",
            _text("The views grow with the width. An update is one voxel in one view.", "aside"),
            plot,
        ]
    if plot := plots.shares(races):
        limit = f"A bare loop loads, multiplies and adds {number(limit_of(races) / 1e9)} billion floats a second here."
        counted = "An update counts as two of those, or as four in a cone."
        parts += ["<h3>The share of the machine's limit</h3>", _text(f"{limit} {counted}", "aside"), plot]
    memory = "Memory is a whole process's peak or, with a +, what a call added on the host. Errors are from the truth."
    parts += ["<h3>All figures</h3>", _text(memory, "aside")]
    shown = {"From file to file": " open", "Live": " open"}
    return parts + [_folded(tables.topic(races, name, with_peers=True), shown.get(name, "")) for name in TOPICS]


def page(machines: list[list[Run]]) -> str:
    method = "All sides were warmed, had the same data and cores, and took turns. Only a right result gets a time."
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>tomogpu's benchmarks</title><style>{_STYLE}</style><h1>tomogpu's benchmarks</h1>",
        _text(f"{method} Each time is that of the shortest call.", "aside"),
        *(part for runs in machines for part in _machine(runs)),
    ]
    return "\n".join(filter(None, parts)) + "\n</html>\n"
