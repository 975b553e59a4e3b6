"""``tomogpu simulate``."""

from pathlib import Path
from typing import Any

import click

from tomogpu.flags import FILE, flags
from tomogpu.geometry.parts import BEAMS
from tomogpu.reports.simulation import run
from tomogpu.simulate import MATERIALS, PHANTOMS


def _layers(text: str) -> dict[str, float]:
    try:
        layers = [(material, float(mm)) for material, mm in (layer.split(":") for layer in text.split(","))]
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a list of layers such as Al:1,Cu:0.5") from None
    return {material: sum(mm for own, mm in layers if own == material) for material, _ in layers}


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
@click.option("--kv", type=float, help="Use a tube of this voltage.  [default: one energy]")
@click.option("--filter", type=_layers, metavar="Al:1,Cu:0.5", help="The tube's filter, in mm.")
@click.option(
    "--materials",
    type=lambda text: text.split(","),
    metavar="A,B",
    help=f"What the phantom's values stand for, from the least above air: {', '.join(MATERIALS)}.",
)
@click.option("--voxel-size", type=click.FloatRange(0, min_open=True), default=1.0, help="Under a tube, in mm.")
@click.option("--scatter", type=float, default=0.0, help="The share of the removed beam that arrives as a haze.")
def simulate(output: Path, **given: Any) -> None:
    """Write a scan of a phantom, which `tomogpu reconstruct` reads."""
    levels = run(output, **given)
    click.echo(f"Levels: {', '.join(f'{level:.6g}' for level in levels)}\nWrote {output}")
