"""``tomogpu demo``."""

from pathlib import Path

import click

from tomogpu.flags import FILE, flags
from tomogpu.reports.demo import run


@click.command()
@click.option("-o", "--output", type=FILE, help="The picture to write.  [default: tomogpu-demo.png]")
@flags("backend", "overwrite")
def demo(output: Path | None, backend: str, overwrite: bool | None) -> None:
    """Reconstruct a phantom from few views by FBP, SIRT and DART, and draw the results."""
    # The default name is the demo's own, so running it again is no error.
    path = output or Path("tomogpu-demo.png")
    for name, share in run(path, backend, bool(overwrite) or output is None).items():
        click.echo(f"{name:5}{share:6.1%} of pixels wrong")
    click.echo(f"Wrote {path}")
