"""``tomogpu watch``."""

from dataclasses import replace
from pathlib import Path

import click

from tomogpu.cli.reconstruct import run_and_report
from tomogpu.flags import FILE, RECONSTRUCTION, WRITTEN, flags, typed
from tomogpu.io.outputs import Outputs
from tomogpu.run import watch as watching
from tomogpu.settings.recipe import Recipe


@click.command()
@click.argument("folder", type=FILE)
@click.option("-o", "--output", type=FILE, help="The volume to write at the end.  [default: FOLDER.tif]")
@click.option("--preview", type=FILE, metavar="PNG", help="The picture to renew.  [default: the output's name]")
@click.option("--frames", type=click.IntRange(1), help="How many views will come, if --angles is a range.")
@click.option("--first", type=int, help="The number in the first view's name.  [default: the lowest at the start]")
@click.option("--refresh", type=click.FloatRange(0), default=2.0, help="The seconds between two pictures.")
@click.option("--timeout", type=click.FloatRange(0), default=600.0, help="Give up after so many seconds with no view.")
@flags(
    *(name for name in RECONSTRUCTION if name not in ("layout", "dataset")),
    *(name for name in WRITTEN if name != "preview"),
    "events",
)
def watch(
    folder: Path,
    output: Path | None,
    frames: int | None,
    first: int | None,
    refresh: float,
    timeout: float,
    **given: object,
) -> None:
    """Reconstruct FOLDER's TIFF or FITS frames while a scanner writes them."""

    def work(recipe: Recipe) -> Outputs:
        if recipe.listed:  # its length says how many views will come
            views = recipe.listed.read().without_references()
            recipe = replace(recipe, listed=views, angles=views.angles)
        return watching.watch(recipe, folder, frames, first, refresh, timeout)

    run_and_report(work, output or Path(folder.resolve().name + ".tif"), {"preview": ""} | typed(given))
