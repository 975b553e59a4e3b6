"""``tomogpu info``."""

from dataclasses import replace
from pathlib import Path

import click

from tomogpu.cli.printing import echo
from tomogpu.flags import FILE, LINES, SHAPING, flags, typed
from tomogpu.reports.info import describe
from tomogpu.settings.keywords import recipe_of


@click.command()
@click.argument("path", metavar="SCAN", type=FILE)
@flags(*(name for name in SHAPING if LINES[name].stage in ("open", "calibrate")))
def info(path: Path, **given: object) -> None:
    """Say what SCAN holds, what would be assumed, and how much memory it needs."""
    recipe = recipe_of(typed(given))
    describe(path, echo, replace(recipe, center="auto") if recipe.centers else recipe)
