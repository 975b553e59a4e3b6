"""``tomogpu watch``."""

import math
from dataclasses import replace
from pathlib import Path

import click

from tomogpu.cli.reconstruct import followed, report, run_and_report, with_outputs
from tomogpu.flags import FILE, RECONSTRUCTION, WRITTEN, flags, typed
from tomogpu.io.outputs import Outputs
from tomogpu.methods import Options
from tomogpu.run import arrivals
from tomogpu.run import watch as watching
from tomogpu.run.stream import channel_in
from tomogpu.settings.keywords import recipe_of
from tomogpu.settings.recipe import Recipe


def _each(folder: Path, given: str | None, frames: int | None, timeout: float, keywords: Options) -> None:
    if given is None:
        raise click.UsageError("--each needs a folder for the volumes: -o FOLDER")
    if not folder.is_dir():
        raise NotADirectoryError(f"{folder} is no folder")
    output = Path(given) if "*" in Path(given).name else Path(given) / "*.tif"
    if output.parent.resolve() == folder.resolve():
        raise ValueError(f"the volumes would pass for scans in {folder}; name another folder with -o")
    keywords = with_outputs(output, keywords)
    with followed(keywords.pop("events", None), *keywords.values()):
        recipe = replace(recipe_of(keywords), unloaded=True)
        if alike := [path for path in recipe.targets().values() if "*" not in path.name]:
            raise ValueError(f"every scan would write {alike[0]}; put a * in that name, for the scan's")
        output.parent.mkdir(exist_ok=True)
        count = frames or (len(recipe.listed.read().without_references().angles) if recipe.listed else None)
        has_end = click.get_current_context().get_parameter_source("timeout") is not click.core.ParameterSource.DEFAULT
        arrivals.watch_each(arrivals.Arrivals(folder, recipe, count, timeout), timeout if has_end else math.inf, report)


@click.command()
@click.argument("folder", metavar="SCAN")
@click.option(
    "-o", "--output", type=click.Path(), help="The volume to write at the end.  [default: the scan's name.tif]"
)
@click.option("--each", is_flag=True, help="Reconstruct every scan that arrives in the folder SCAN, into -o FOLDER.")
@click.option("--preview", type=FILE, metavar="PNG", help="The picture to renew.  [default: the output's name]")
@click.option("--frames", type=click.IntRange(1), help="How many views will come, if nothing else tells.")
@click.option("--first", type=int, help="The first view's number.  [default: the lowest that comes]")
@click.option("--refresh", type=click.FloatRange(0), default=2.0, help="The seconds between two pictures.")
@click.option("--timeout", type=click.FloatRange(0), default=600.0, help="Stop waiting after so many idle seconds.")
@click.option(
    "--linger",
    type=click.FloatRange(0),
    help="The seconds to wait for flats and darks after the last view.  [default: 15 without flats, else 0]",
)
@flags(*(name for name in (*RECONSTRUCTION, *WRITTEN) if name not in ("layout", "preview")), "events")
def watch(
    folder: str,
    output: str | None,
    each: bool,
    frames: int | None,
    first: int | None,
    refresh: float,
    timeout: float,
    linger: float | None,
    **given: object,
) -> None:
    """Reconstruct SCAN while it is taken: a folder of TIFF or FITS frames, an HDF5 file, or pva://CHANNEL."""

    def work(recipe: Recipe) -> Outputs:
        if recipe.time_window or recipe.baseline is not None:
            raise ValueError("--time-window and --baseline need a finished scan; use reconstruct, or --each")
        if recipe.listed:  # its length says how many views will come
            views = recipe.listed.read().without_references()
            recipe = replace(recipe, listed=views, angles=views.angles)
        return watching.watch(recipe, folder, frames, first, watching.Timing(refresh, timeout, linger))

    keywords = {"preview": ""} | typed(given)
    if each:
        _each(Path(folder), output, frames, timeout, keywords)
        return
    if output is None and channel_in(folder):
        raise click.UsageError("name the volume of a channel's frames: -o FILE")
    path = Path(folder).resolve()
    run_and_report(work, output or Path((path.name if path.is_dir() else path.stem) + ".tif"), keywords)
