"""Turn saved runs into one page. Each machine's last run by date is compared with its earlier ones."""

import argparse
from pathlib import Path

from benchmarks.report import tables
from benchmarks.report.changes import changes, verdict
from benchmarks.report.page import page, standings
from benchmarks.report.runs import Run, by_machine, failures_of, load, races_of

BEGIN, END = "<!-- python -m benchmarks.report --manual writes from here -->", "<!-- to here -->"


def _into_manual(path: Path, machines: list[list[Run]]) -> None:
    before, begin, rest = path.read_text("utf-8").partition(BEGIN)
    _, end, after = rest.partition(END)
    if not (begin and end):
        raise SystemExit(f"{path} lacks the two lines between which the tables go:\n{BEGIN}\n{END}")
    parts = []
    for runs in machines:
        peers = ", ".join(f"{name} {version}" for name, version in runs[-1].setup["peers"].items() if version)
        parts += [f"## {runs[-1].title}\n", f"The peers: {peers or 'none'}.\n"]
        parts += map(tables.markdown, tables.for_the_manual(races_of(runs)))
    path.write_text("\n".join([before + BEGIN + "\n", *parts, END + after]), "utf-8")


def _tell(runs: list[Run]) -> bool:
    """Print a machine's standings. Say whether one of ours failed, or got slower."""
    found = changes(runs)
    compared = verdict(runs, found) if len(runs) > 1 else "There is no earlier run to compare with."
    print(runs[-1].title, *standings(runs), compared, sep="\n  ")
    slower = [change for change in found if change.is_slower]
    for change in slower:
        print(f"    {change.ratio:.2f} times as long: {change.now.test}")
    has_failed = any(failure["side"] == "ours" for failure in failures_of(runs))
    return has_failed or any(not change.now.is_peer for change in slower)


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.report", description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN", help="a saved run, or a folder of them")
    parser.add_argument("-o", "--output", type=Path, default=Path("benchmarks.html"), help="the page to write")
    parser.add_argument("--manual", type=Path, metavar="FILE", help="renew the tables in this page of the manual")
    parser.add_argument("--fail", action="store_true", help="exit with 1 if one of ours failed, or got slower")
    asked = parser.parse_args(words)
    files = [file for path in asked.runs for file in (sorted(path.rglob("*.json")) if path.is_dir() else [path])]
    if not files:
        parser.error(f"there is no saved run in {asked.runs[0]}")
    if asked.output.suffix.lower() not in (".html", ".htm") or not asked.output.parent.is_dir():
        parser.error(f"the page must be an .html file in a folder that exists, unlike {asked.output}")
    machines = by_machine(map(load, files))
    is_worse = [_tell(runs) for runs in machines]
    asked.output.write_text(page(machines), "utf-8")
    print("Wrote", asked.output)
    if asked.manual:
        _into_manual(asked.manual, machines)
    return int(asked.fail and any(is_worse))


if __name__ == "__main__":
    raise SystemExit(main())
