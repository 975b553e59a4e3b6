"""The page: one file, which loads nothing else."""

from html import escape

from benchmarks.peers import NOT_RACED
from benchmarks.report import plots, tables
from benchmarks.report.changes import changes, verdict
from benchmarks.report.runs import TOPICS, Run, duels, limit_of, races_of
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


def standings(races: Races) -> list[str]:
    """Return a sentence for each peer."""
    ratios: dict[str, list[float]] = {}
    for ours, peer in duels(races):
        ratios.setdefault(peer.by, []).append(peer.seconds / ours.seconds)
    lines = []
    for name, own in sorted(ratios.items()):
        span = " to ".join(dict.fromkeys(map(number, (min(own), max(own)))))
        won = sum(ratio > 1 for ratio in own)
        lines.append(f"Against {name}, tomogpu won {won} of {len(own)}. {name} took {span} times as long.")
    return lines or ["No peer took part."]


def _absent(runs: list[Run], races: Races) -> str:
    raced = {peer.by for _, peer in duels(races)}
    absent = [
        f"{name} ({'in none of these races' if version else 'not installed'})"
        for name, version in runs[-1].setup["peers"].items()
        if name not in raced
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
        _text(f"The {runs[-1].setup['backend']} backend, {len(races)} races, from {', '.join(sources)}.", "aside"),
        "<h3>Who won</h3>",
        *(_text(line, "verdict") for line in standings(races)),
        _text(_absent(runs, races), "aside"),
        plots.winners(races),
        _folded(tables.settings(races), " open"),
        *_changes(runs),
    ]
    if plot := plots.growth(races):
        parts += ["<h3>How the cost grows</h3>", _text("The views grow with the width.", "aside"), plot]
    if plot := plots.shares(races):
        limit = f"A bare loop loads, multiplies and adds {number(limit_of(races) / 1e9)} billion floats a second here."
        counted = "An update counts as two of those, or as four in a cone."
        parts += ["<h3>The share of the machine's limit</h3>", _text(f"{limit} {counted}", "aside"), plot]
    memory = "Memory is a whole process's peak or, with a +, what a call added on the host. Errors are from the truth."
    parts += ["<h3>All figures</h3>", _text(memory, "aside")]
    return parts + [_folded(tables.topic(races, name, with_peers=True)) for name in TOPICS]


def page(machines: list[list[Run]]) -> str:
    method = "All sides were warmed, had the same data and cores, took turns, and gave a right result."
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f"<title>tomogpu's benchmarks</title><style>{_STYLE}</style><h1>tomogpu's benchmarks</h1>",
        _text(f"{method} Each time is that of the shortest call.", "aside"),
        *(part for runs in machines for part in _machine(runs)),
    ]
    return "\n".join(filter(None, parts)) + "\n</html>\n"
