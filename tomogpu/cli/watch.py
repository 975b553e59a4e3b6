"""``tomogpu watch``."""

from pathlib import Path
from typing import Any

import click

from tomogpu.cli.reconstruct import report
from tomogpu.flags import options
from tomogpu.run import watch as watching


@click.command()
@click.argument("folder", type=options.FILE)
@click.option("-o", "--output", type=options.FILE, help="The volume to write at the end.  [default: FOLDER.tif]")
@click.option("--preview", type=options.FILE, metavar="PNG", help="The picture to renew.  [default: the output's name]")
@click.option("--frames", type=click.IntRange(1), help="How many views will come, if --angles is a range.")
@click.option("--first", type=int, help="The number in the first view's name.  [default: the lowest at the start]")
@click.option("--refresh", type=click.FloatRange(0), default=2.0, help="The seconds between two pictures.")
@click.option("--timeout", type=click.FloatRange(0), default=600.0, help="Give up after so many seconds with no view.")
@options.reconstruction
def watch(
    folder: Path,
    output: Path | None,
    preview: Path | None,
    frames: int | None,
    first: int | None,
    refresh: float,
    timeout: float,
    quiet: bool,
    **given: Any,
) -> None:
    """Reconstruct FOLDER's TIFF frames while a scanner writes them."""
    where = {name: given.pop(name) for name in ("backend", "memory", "overwrite")}
    recipe = options.recipe_of(options.typed(given))
    output = output or Path(folder.resolve().name + ".tif")
    preview = preview or output.with_suffix(".png")
    report(
        watching.watch(recipe, folder, frames, output, preview, first, refresh, timeout, not quiet, **where),
        output,
        preview,
    )
