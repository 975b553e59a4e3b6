"""The ``tomogpu`` command: argument parsing and printing only."""

import warnings
from pathlib import Path
from typing import Any

import click

import tomogpu.pipeline.demo
import tomogpu.pipeline.doctor
import tomogpu.pipeline.simulation
from tomogpu import backends
from tomogpu._version import __version__
from tomogpu.analytic import filters
from tomogpu.cli import values
from tomogpu.discrete.scene import Segmentation
from tomogpu.discrete.thresholding import ESTIMATES
from tomogpu.io.load import load
from tomogpu.pipeline.reconstruct import METHODS, reconstruct
from tomogpu.simulate import PHANTOMS


class _Commands(click.Group):
    """Shows warnings and expected errors as one line each."""

    def invoke(self, ctx: click.Context) -> Any:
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
@click.option("--beam", "kind", type=click.Choice(["parallel", "fan", "cone"]), default="parallel")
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
@click.option("-o", "--output", type=_FILE, required=True, help="The .tif or .npy file to write.")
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
@click.option("--center", type=float, metavar="COLUMN", help="Where the rotation axis meets the detector.")
@click.option("--angles", metavar="A:B|FILE", help="Degrees: a range without its end, or a file of them.")
@click.option("--views", type=values.index_range, metavar="A:B:STEP", help="The views to use.")
@click.option("--slices", type=values.index_range, metavar="A:B", help="The slices to reconstruct.")
@click.option("--size", type=int, help="The slices' width in voxels.")
@click.option("--voxel-size", type=float, help="The voxels' side, in the scan's unit.")
@click.option("--no-log", is_flag=True, help="The data are line integrals already.")
@click.option("-q", "--quiet", is_flag=True, help="Show no progress bar.")
@_backend
@_overwrite
def reconstruct_command(path: Path, output: Path, angles: str | None, no_log: bool, quiet: bool, **given: Any) -> None:
    """Reconstruct SCAN: Data Exchange HDF5, or a Helsinki .mat file."""
    scan = load(path)
    result = reconstruct(
        scan,
        out=output,
        angles=None if angles is None else values.angles(angles, scan.projections.shape[0]),
        log=False if no_log else None,
        progress=not quiet,
        **{name: value for name, value in given.items() if value is not None},
    )
    if isinstance(result, Segmentation):
        click.echo(f"Levels: {', '.join(f'{level:.6g}' for level in result.levels)}")
        result = result.labels
    click.echo(f"Wrote {output}: {' x '.join(map(str, result.shape))}, {result.dtype}")
