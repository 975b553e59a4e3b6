"""``tomogpu doctor``."""

from contextlib import nullcontext
from pathlib import Path

import click

from tomogpu.flags import FILE
from tomogpu.reports.doctor import report


@click.command()
@click.option(
    "--report",
    "path",
    type=FILE,
    metavar="FILE",
    help="Also time a GPU on the published cases, and write the report to this text file, to send to us.",
)
@click.option("--overwrite", is_flag=True, help="Replace that file.")
def doctor(path: Path | None, overwrite: bool) -> None:
    """Say which backends work and why not; on a GPU, check and time every kernel."""
    if path and (path.is_dir() or not path.parent.is_dir()):
        raise ValueError(f"--report needs the name of a file in a folder that exists, not {path}")
    if path and path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass --overwrite to replace it")
    with path.open("w", encoding="utf-8") if path else nullcontext() as file:

        def write(line: str) -> None:
            click.echo(line)
            if file:
                print(line, file=file, flush=True)  # a crash of the driver then leaves the lines before it

        passed = report(write, whole=bool(path))
    if path:
        click.echo(f"Wrote {path}", err=True)
    if not passed:
        raise click.ClickException("a backend gives wrong results; please send us this report")
