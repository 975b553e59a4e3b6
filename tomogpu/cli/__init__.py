"""The ``tomogpu`` command: argument parsing and printing only."""

import logging
import warnings
from pathlib import Path
from typing import Any

import click

import tomogpu.pipeline.demo
import tomogpu.pipeline.doctor
import tomogpu.pipeline.info
import tomogpu.pipeline.simulation
import tomogpu.pipeline.watch
from tomogpu._version import __version__
from tomogpu.cli import options, values
from tomogpu.discrete.scene import Segmentation
from tomogpu.geometry.parts import BEAMS
from tomogpu.io.load import load
from tomogpu.pipeline.reconstruct import reconstruct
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


def _set(given: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in given.items() if value is not None}


def _report(result: Any, output: Path, picture: Path | str | None) -> None:
    if isinstance(result, Segmentation):
        click.echo(f"Levels: {', '.join(f'{level:.6g}' for level in result.levels)}")
        result = result.labels
    click.echo(f"Wrote {output}: {' x '.join(map(str, result.shape))}, {result.dtype}")
    if picture:
        click.echo(f"Wrote {picture}")


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="tomogpu")
def main() -> None:
    """Reconstruct X-ray, neutron and electron tomography."""


@main.command()
@click.option("-o", "--output", type=options.FILE, help="The picture to write.  [default: tomogpu-demo.png]")
@options.backend
@options.overwrite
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
@click.option("-o", "--output", type=options.FILE, required=True, help="The .h5 scan to write.")
@click.option("--truth", type=options.FILE, help="Also write the phantom, as .tif or .npy.")
@click.option("--phantom", "name", type=click.Choice(PHANTOMS), default="shepp-logan")
@click.option("--beam", "kind", type=click.Choice(list(BEAMS)), default="parallel")
@click.option("--size", type=click.IntRange(1), default=256, help="The detector's columns.")
@click.option("--rows", type=click.IntRange(1), help="Its rows.  [default: 1; for a cone, the size]")
@click.option("--views", type=click.IntRange(1), default=180)
@click.option("--arc", type=float, help="Degrees.  [default: 180; for a fan or cone, 360]")
@click.option("--center", type=float, metavar="COLUMN", help="Where the rotation axis meets the detector.")
@click.option("--photons", type=float, help="The count per pixel without an object.  [default: no noise]")
@click.option("--seed", type=click.IntRange(0), default=0)
@options.backend
@options.overwrite
def simulate(output: Path, **given: Any) -> None:
    """Write a scan of a phantom, which `tomogpu reconstruct` reads."""
    levels = tomogpu.pipeline.simulation.run(output, **given)
    click.echo(f"Levels: {', '.join(f'{level:.6g}' for level in levels)}\nWrote {output}")


@main.command("reconstruct")
@click.argument("path", metavar="SCAN", type=options.FILE)
@click.option(
    "-o", "--output", type=options.FILE, required=True, help="A .tif, .h5, .mrc, .zarr or .npy; or a folder for slices."
)
@options.reconstruction
@click.option("--preview", is_flag=False, flag_value="", metavar="[PNG]", help="Also draw slices and a histogram.")
@click.option("--resume", is_flag=True, help="Go on with a run that was cut short.")
@click.option("--scheduler", metavar="ADDRESS", help="Have the workers of this Dask scheduler make the slabs.")
def reconstruct_command(
    path: Path, output: Path, angles: str | None, preview: str | None, quiet: bool, **given: Any
) -> None:
    """Reconstruct SCAN: a file, or a scanner's folder."""
    scan, picture = load(path), None if preview is None else preview or output.with_suffix(".png")
    given["angles"] = None if angles is None else values.angles(angles, scan.projections.shape[0])
    _report(reconstruct(scan, out=output, preview=picture, progress=not quiet, **_set(given)), output, picture)


@main.command()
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
    angles: str | None,
    frames: int | None,
    first: int | None,
    refresh: float,
    timeout: float,
    quiet: bool,
    **given: Any,
) -> None:
    """Reconstruct FOLDER's TIFF frames while a scanner writes them."""
    if angles is None or (frames is None and not Path(angles).is_file()):
        raise click.UsageError("say which views will come: --angles FILE, or --angles 0:180 with --frames N")
    given["angles"] = values.angles(angles, frames or 0)
    if frames not in (None, len(given["angles"])):
        raise click.UsageError(f"--frames is {frames}, but {angles} has {len(given['angles'])} angles")
    output = output or Path(folder.resolve().name + ".tif")
    preview = preview or output.with_suffix(".png")
    result = tomogpu.pipeline.watch.watch(folder, output, preview, first, refresh, timeout, not quiet, _set(given))
    _report(result, output, preview)


@main.command()
@click.argument("path", metavar="SCAN", type=options.FILE)
@options.geometry
def info(path: Path, angles: str | None, log: bool | None, center: Any, **given: Any) -> None:
    """Say what SCAN holds, what would be assumed, and how much memory it needs."""
    scan = load(path)
    for note in scan.notes:
        click.echo(f"Note: {note}")
    given["angles"] = None if angles is None else values.angles(angles, scan.projections.shape[0])
    tomogpu.pipeline.info.describe(scan, click.echo, log, center, given)
