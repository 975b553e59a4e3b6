"""``tomogpu info``."""

from pathlib import Path
from typing import Any

import click

from tomogpu.cli.printing import echo
from tomogpu.flags import options
from tomogpu.reports.info import describe
from tomogpu.run.inputs import opened


@click.command()
@click.argument("path", metavar="SCAN", type=options.FILE)
@options.geometry
@options.unit
def info(path: Path, **given: Any) -> None:
    """Say what SCAN holds, what would be assumed, and how much memory it needs."""
    scan = opened(path, recipe := options.recipe_of(options.typed(given)))
    for note in scan.notes:
        echo(f"Note: {note}")
    describe(scan, echo, recipe)
