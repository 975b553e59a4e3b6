"""``tomogpu reconstruct``."""

from pathlib import Path
from typing import Any

import click

from tomogpu.discrete.segmentation import Segmentation
from tomogpu.flags import options
from tomogpu.run.pipeline import run_recipe


def report(result: Any, output: Path, *others: Path | str | None) -> None:
    """Say what was written."""
    if isinstance(result, Segmentation):
        click.echo(f"Levels: {', '.join(f'{level:.6g}' for level in result.levels)}")
        result = result.labels
    click.echo(f"Wrote {output}: {' x '.join(map(str, result.shape))}, {result.dtype}")
    for other in filter(None, others):
        click.echo(f"Wrote {other}")


@click.command()
@click.argument("path", metavar="SCAN", type=options.FILE)
@click.option(
    "-o", "--output", type=options.FILE, required=True, help="A .tif, .h5, .mrc, .zarr or .npy; or a folder for slices."
)
@options.reconstruction
@click.option("--preview", is_flag=False, flag_value="", metavar="[PNG]", help="Also draw slices and a histogram.")
@click.option("--confidence", type=options.FILE, help="Also write the probability that each label of segment is right.")
@click.option("--resume", is_flag=True, help="Go on with a run that was cut short.")
@click.option("--scheduler", metavar="ADDRESS", help="Have the workers of this Dask scheduler make the slabs.")
@click.option(
    "--scratch", type=options.FILE, metavar="FOLDER", help="For blocks and decoded frames.  [default: the output's]"
)
def reconstruct(path: Path, output: Path, preview: str | None, quiet: bool, **given: Any) -> None:
    """Reconstruct SCAN: a file, or a scanner's folder."""
    picture = None if preview is None else preview or output.with_suffix(".png")
    where = {name: given.pop(name) for name in ("backend", "memory", "scheduler", "resume", "overwrite", "scratch")}
    result = run_recipe(
        options.recipe_of(options.typed(given)), path, output, picture, progress=not quiet, loaded=False, **where
    )
    report(result, output, given["confidence"], picture)
