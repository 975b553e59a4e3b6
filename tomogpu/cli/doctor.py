"""``tomogpu doctor``."""

import click

from tomogpu.reports.doctor import report


@click.command()
def doctor() -> None:
    """Say which backends work and why not; on a GPU, check and time every kernel."""
    if not report(click.echo):
        raise click.ClickException("a backend gives wrong results; please send us this report")
