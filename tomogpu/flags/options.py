"""The options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from tomogpu import backends
from tomogpu.analytic import filters
from tomogpu.discrete.thresholding import ESTIMATES
from tomogpu.flags import values
from tomogpu.geometry.parts import BEAMS
from tomogpu.io import scaling
from tomogpu.methods import METHODS
from tomogpu.run.recipe import Recipe, load_recipe

FILE = click.Path(path_type=Path)


def _group(*options: Callable[..., Any]) -> Callable[..., Any]:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


backend = click.option("--backend", type=click.Choice(backends.NAMES), default="auto", help="Where to compute.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
unit = click.option("--unit", help="The unit of all lengths, such as mm.")
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
levels = click.option(
    "--levels", type=values.levels, metavar="N|A,B", help="How many materials, air included; or their values."
)
outline = click.option(
    "--outline", type=click.Choice(["smooth"]), help="For segment: solid at a smooth convex surface."
)
geometry = _group(
    click.option(
        "--center", type=values.center, metavar="auto|COLUMN", help="Where the rotation axis meets the detector."
    ),
    click.option(
        "--angles",
        metavar="A:B|A..B|FILE",
        help="Degrees: a range without its end, one with it, or a file.",
    ),
    click.option("--beam", type=click.Choice(list(BEAMS))),
    click.option("--pixel-size", type=float, help="The detector's pitch."),
    click.option("--source-axis", type=float, help="The distance from the source to the rotation axis."),
    click.option("--source-detector", type=float, help="The distance from the source to the detector."),
    click.option("--center-row", type=float, help="The row that the source's plane meets."),
    click.option(
        "--roll",
        type=values.or_auto(values.degrees),
        metavar="auto|DEGREES",
        help="The detector's turn in its own plane.",
    ),
    click.option(
        "--tilt", type=values.degrees, metavar="DEGREES", help="Laminography: the axis's lean towards the beam."
    ),
    click.option("--align/--no-align", default=None, help="Find each view's shift, and the axis's angle."),
    click.option("--pitch", type=float, help="A helix's rise per turn."),
    click.option("--curved", is_flag=True, default=None, help="The fan's detector is an arc about the source."),
    click.option("--log/--no-log", default=None, help="The data are intensities, or line integrals already."),
    click.option(
        "--axis", type=click.Choice(["vertical", "horizontal"]), help="How the rotation axis lies in the frames."
    ),
    click.option("--flats", metavar="PATH", help="The flat fields: a file, a folder or a pattern."),
    click.option("--darks", metavar="PATH", help="The dark fields, likewise."),
    click.option(
        "--drop-views", type=values.view_list, metavar="3,17:20|none", help="Views to leave out, beside blank ones."
    ),
    click.option("--follow-beam/--no-follow-beam", default=None, help="Correct each view by the monitor and the air."),
)


_method = _group(
    click.option("--method", type=click.Choice(list(METHODS)), default="fbp"),
    click.option("--iterations", type=int, help="The number of passes of an iterative or discrete method."),
    levels,
    click.option("--estimate", type=click.Choice(ESTIMATES), help="How the DART family renews the levels."),
    outline,
    click.option("--prior", type=FILE, metavar="FILE", help="For segment: what `tomogpu learn` wrote."),
    click.option("--noise", type=float, help="The noise that DART does not fit.  [default: from the data]"),
    click.option("--bounds", type=values.bounds, metavar="LOW:HIGH", help="Limits on the attenuation."),
    click.option("--strength", type=float, help="That of TV, or of SDART's pull.  [default: from the noise]"),
    click.option("--relaxation", type=float, help="A factor on each update, between 0 and 2."),
    click.option("--subsets", type=int, help="Of the views, for sart, mlem and tv."),
    click.option("--filter", type=click.Choice(filters.NAMES), help="The window of FBP's ramp."),
    click.option("--cutoff", type=float, help="The filter's highest frequency, from 0 to 1."),
)
preparation = _group(
    unit,
    click.option("--views", type=values.index_range, metavar="A:B:STEP", help="The views to use."),
    click.option("--slices", type=values.index_range, metavar="A:B", help="The slices to reconstruct."),
    click.option("--size", type=int, help="The slices' width in voxels."),
    click.option("--voxel-size", type=float, help="The voxels' side, in the scan's unit."),
    click.option("--outliers/--no-outliers", default=None, help="Replace dead and hot pixels."),
    click.option(
        "--rings/--no-rings", "--remove-rings", "rings", default=None, help="Remove the stripes that make rings."
    ),
    click.option(
        "--hardening",
        type=values.or_auto(values.numbers),
        metavar="auto|A,B",
        help="Replace y by A y + B y² and so on.",
    ),
    click.option("--phase", type=float, metavar="DELTA_OVER_BETA", help="Retrieve the phase, by Paganin's method."),
    click.option("--energy", type=float, metavar="KEV", help="For --phase.  [default: the file's]"),
    click.option("--distance", metavar="LENGTH", help="From object to detector, such as 50mm.  [default: the file's]"),
    click.option("--bin", "binning", type=int, metavar="N", help="Average N by N pixels."),
    click.option("--pad", type=int, metavar="COLUMNS", help="Widen the views, for an object wider than the detector."),
)
reconstruction = _group(
    _method,
    geometry,
    preparation,
    click.option("--dtype", type=click.Choice(scaling.TYPES), help="The type of the output.  [default: float32]"),
    click.option(
        "--range", type=values.bounds, metavar="LOW:HIGH", help="The attenuations that an integer type spans."
    ),
    click.option("--recipe", type=FILE, help="Repeat the settings of a recipe, or of a volume; flags replace them."),
    click.option("--memory", metavar="SIZE", help="The budget, such as 2GB.  [default: from what is free]"),
    quiet,
    backend,
    overwrite,
)


def typed(given: dict[str, Any]) -> dict[str, Any]:
    """Return those of the present command's values that were typed."""
    source = click.get_current_context().get_parameter_source
    return {name: value for name, value in given.items() if source(name) is not click.core.ParameterSource.DEFAULT}


def recipe_of(flags: dict[str, Any]) -> Recipe:
    """Return the recipe of some flags, over that of ``--recipe``."""
    own = {name: value for name, value in flags.items() if name != "recipe"}
    return load_recipe(flags["recipe"], own) if "recipe" in flags else Recipe.of(own)
