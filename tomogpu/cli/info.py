"""``tomogpu info``."""

from pathlib import Path
from typing import Any

import click

from tomogpu.cli import options
from tomogpu.io.load import load
from tomogpu.reports.info import describe


@click.command()
@click.argument("path", metavar="SCAN", type=options.FILE)
@options.geometry
def info(path: Path, **given: Any) -> None:
    """Say what SCAN holds, what would be assumed, and how much memory it needs."""
    scan = load(path)
    for note in scan.notes:
        click.echo(f"Note: {note}")
    describe(scan, click.echo, options.recipe_of(given))
