"""The ``tomogpu`` command: argument parsing and printing only."""

import logging
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import tomogpu.pipeline.demo
import tomogpu.pipeline.doctor
import tomogpu.pipeline.info
import tomogpu.pipeline.simulation
from tomogpu import backends
from tomogpu._version import __version__
from tomogpu.analytic import filters
from tomogpu.cli import values
from tomogpu.discrete.scene import Segmentation
from tomogpu.discrete.thresholding import ESTIMATES
from tomogpu.geometry.parts import BEAMS
from tomogpu.io.load import load
from tomogpu.pipeline.reconstruct import METHODS, reconstruct
from tomogpu.simulate import PHANTOMS


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        click.echo(f"Note: {record.getMessage()}")


class _Commands(click.Group):
    """Shows notes, warnings and expected errors as one line each."""

    def invoke(self, ctx: click.Context) -> Any:
        notes, handler = logging.getLogger("tomogpu"), _Notes()
        notes.setLevel(logging.INFO)
        notes.addHandler(handler)
        ctx.call_on_close(lambda: notes.removeHandler(handler))
        logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # the readers name a damaged file themselves
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: click.echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except (click.exceptions.Exit, click.Abort):
                raise
            except (ValueError, TypeError, OSError, MemoryError, RuntimeError, FloatingPointError) as error:
                raise click.ClickException(str(error) or type(error).__name__) from error


_backend = click.option("--backend", type=click.Choice(backends.NAMES), default="auto", help="Where to compute.")
_overwrite = click.option("--overwrite", is_flag=True, help="Replace the output if it exists.")
_FILE = click.Path(path_type=Path)


_GEOMETRY = [
    click.option(
        "--center", type=values.center, metavar="auto|COLUMN", help="Where the rotation axis meets the detector."
    ),
    click.option("--angles", metavar="A:B|A..B|FILE", help="Degrees: a range without its end, one with it, or a file."),
    click.option("--beam", type=click.Choice(list(BEAMS))),
    click.option("--pixel-size", type=float, help="The detector's pitch."),
    click.option("--source-axis", type=float, help="The distance from the source to the rotation axis."),
    click.option("--source-detector", type=float, help="The distance from the source to the detector."),
    click.option("--center-row", type=float, help="The row that the source's plane meets."),
    click.option("--roll", type=values.degrees, metavar="DEGREES", help="The detector's turn in its own plane."),
    click.option("--pitch", type=float, help="A helix's rise per turn."),
    click.option("--curved", is_flag=True, default=None, help="The fan's detector is an arc about the source."),
    click.option("--log/--no-log", default=None, help="The data are intensities, or line integrals already."),
]


def _geometry(command: Callable[..., None]) -> Callable[..., None]:
    for option in reversed(_GEOMETRY):
        command = option(command)
    return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="tomogpu")
def main() -> None:
    """Reconstruct X-ray, neutron and electron tomography."""


@main.command()
@click.option("-o", "--output", type=_FILE, help="The picture to write.  [default: tomogpu-demo.png]")
@_backend
@_overwrite
def demo(output: Path | None, backend: str, overwrite: bool) -> None:
    """Reconstruct a phantom from few views by FBP, SIRT and DART, and draw the results."""
    # The default name is the demo's own, so running it again is no error.
    path = output or Path("tomogpu-demo.png")
    for name, share in tomogpu.pipeline.demo.run(path, backend, overwrite or output is None).items():
        click.echo(f"{name:5}{share:6.1%} of pixels wrong")
    click.echo(f"Wrote {path}")


@main.command()
def doctor() -> None:
    """Say which backends work and why not; on a GPU, check and time every kernel."""
    if not tomogpu.pipeline.doctor.report(click.echo):
        raise click.ClickException("a backend gives wrong results; please send us this report")


@main.command()
@click.option("-o", "--output", type=_FILE, required=True, help="The .h5 scan to write.")
@click.option("--truth", type=_FILE, help="Also write the phantom, as .tif or .npy.")
@click.option("--phantom", "name", type=click.Choice(PHANTOMS), default="shepp-logan")
@click.option("--beam", "kind", type=click.Choice(list(BEAMS)), default="parallel")
@click.option("--size", type=click.IntRange(1), default=256, help="The detector's columns.")
@click.option("--rows", type=click.IntRange(1), help="Its rows.  [default: 1; for a cone, the size]")
@click.option("--views", type=click.IntRange(1), default=180)
@click.option("--arc", type=float, help="Degrees.  [default: 180; for a fan or cone, 360]")
@click.option("--center", type=float, metavar="COLUMN", help="Where the rotation axis meets the detector.")
@click.option("--photons", type=float, help="The count per pixel without an object.  [default: no noise]")
@click.option("--seed", type=click.IntRange(0), default=0)
@_backend
@_overwrite
def simulate(output: Path, **given: Any) -> None:
    """Write a scan of a phantom, which `tomogpu reconstruct` reads."""
    levels = tomogpu.pipeline.simulation.run(output, **given)
    click.echo(f"Levels: {', '.join(f'{level:.6g}' for level in levels)}\nWrote {output}")


@main.command("reconstruct")
@click.argument("path", metavar="SCAN", type=_FILE)
@click.option(
    "-o", "--output", type=_FILE, required=True, help="A .tif, .h5, .mrc, .zarr or .npy; or a folder for slices."
)
@click.option("--method", type=click.Choice(list(METHODS)), default="fbp")
@click.option("--iterations", type=int, help="The number of passes of an iterative or discrete method.")
@click.option(
    "--levels", type=values.levels, metavar="N|A,B", help="How many materials, air included; or their values."
)
@click.option("--estimate", type=click.Choice(ESTIMATES), help="How the DART family renews the levels.")
@click.option("--bounds", type=values.bounds, metavar="LOW:HIGH", help="Limits on the attenuation.")
@click.option("--weight", type=float, help="The strength of TV.  [default: from the noise]")
@click.option("--relaxation", type=float, help="A factor on each update, between 0 and 2.")
@click.option("--filter", type=click.Choice(filters.NAMES), help="The window of FBP's ramp.")
@click.option("--cutoff", type=float, help="The filter's highest frequency, from 0 to 1.")
@_geometry
@click.option("--unit", help="The unit of length, such as mm.")
@click.option("--views", type=values.index_range, metavar="A:B:STEP", help="The views to use.")
@click.option("--slices", type=values.index_range, metavar="A:B", help="The slices to reconstruct.")
@click.option("--size", type=int, help="The slices' width in voxels.")
@click.option("--voxel-size", type=float, help="The voxels' side, in the scan's unit.")
@click.option("--outliers", is_flag=True, help="Replace dead and hot pixels.")
@click.option("--rings", "--remove-rings", is_flag=True, help="Remove the stripes that make rings.")
@click.option("--hardening", type=values.numbers, metavar="A,B", help="Replace y by A y + B y² and so on.")
@click.option("--bin", "binning", type=int, metavar="N", help="Average N by N pixels.")
@click.option("--pad", type=int, metavar="COLUMNS", help="Widen the views, for an object wider than the detector.")
@click.option("--preview", is_flag=False, flag_value="", metavar="[PNG]", help="Also draw slices and a histogram.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
@_backend
@_overwrite
def reconstruct_command(
    path: Path, output: Path, angles: str | None, preview: str | None, quiet: bool, **given: Any
) -> None:
    """Reconstruct SCAN: a file, or a scanner's folder."""
    scan, picture = load(path), None if preview is None else preview or output.with_suffix(".png")
    result = reconstruct(
        scan,
        out=output,
        angles=None if angles is None else values.angles(angles, scan.projections.shape[0]),
        preview=picture,
        progress=not quiet,
        **{name: value for name, value in given.items() if value is not None},
    )
    if isinstance(result, Segmentation):
        click.echo(f"Levels: {', '.join(f'{level:.6g}' for level in result.levels)}")
        result = result.labels
    click.echo(f"Wrote {output}: {' x '.join(map(str, result.shape))}, {result.dtype}")
    if picture:
        click.echo(f"Wrote {picture}")


@main.command()
@click.argument("path", metavar="SCAN", type=_FILE)
@_geometry
def info(path: Path, angles: str | None, log: bool | None, center: Any, **given: Any) -> None:
    """Say what SCAN holds, what would be assumed, and how much memory it needs."""
    scan = load(path)
    for note in scan.notes:
        click.echo(f"Note: {note}")
    given["angles"] = None if angles is None else values.angles(angles, scan.projections.shape[0])
    tomogpu.pipeline.info.describe(scan, click.echo, log, center, given)
