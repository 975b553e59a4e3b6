"""``tomogpu simulate``."""

from pathlib import Path
from typing import Any

import click

from tomogpu.flags import FILE, flags
from tomogpu.geometry.parts import BEAMS
from tomogpu.run.simulation import run
from tomogpu.simulate import PHANTOMS


@click.command()
@click.option("-o", "--output", type=FILE, required=True, help="The .h5 scan to write.")
@click.option("--truth", type=FILE, help="Also write the phantom, as .tif or .npy.")
@click.option("--phantom", "name", type=click.Choice(PHANTOMS), default="shepp-logan")
@click.option("--beam", "kind", type=click.Choice(list(BEAMS)), default="parallel")
@click.option("--size", type=click.IntRange(1), default=256, help="The detector's columns.")
@click.option("--rows", type=click.IntRange(1), help="Its rows.  [default: 1; for a cone, the size]")
@click.option("--views", type=click.IntRange(1), default=180)
@click.option("--arc", type=float, help="Degrees.  [default: 180; for a fan or cone, 360]")
@click.option("--center", type=float, metavar="COLUMN", help="Where the rotation axis meets the detector.")
@click.option("--photons", type=float, help="The count per pixel without an object.  [default: no noise]")
@click.option("--seed", type=click.IntRange(0), default=0)
@flags("backend", "overwrite")
def simulate(output: Path, **given: Any) -> None:
    """Write a scan of a phantom, which `tomogpu reconstruct` reads."""
    levels = run(output, **given)
    click.echo(f"Levels: {', '.join(f'{level:.6g}' for level in levels)}\nWrote {output}")
