"""The group of commands, which shows their notes, warnings and errors."""

import atexit
import gc
import logging
import warnings

import click

from tomogpu.cli import demo, doctor, info, learn, reconstruct, simulate, ui, watch
from tomogpu.cli.printing import echo, one_line
from tomogpu.common.messages import EXPECTED
from tomogpu.common.version import __version__

_COMMANDS = [
    demo.demo,
    doctor.doctor,
    info.info,
    learn.learn,
    reconstruct.reconstruct,
    simulate.simulate,
    ui.ui,
    watch.watch,
]


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        echo(f"Note: {record.getMessage()}")


class _Commands(click.Group):
    """Shows notes, warnings and expected errors as one line each."""

    def invoke(self, ctx: click.Context) -> object:
        notes = logging.getLogger("tomogpu")
        handler = _Notes()
        notes.setLevel(logging.INFO)
        notes.addHandler(handler)
        ctx.call_on_close(lambda: notes.removeHandler(handler))
        logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # the readers name a damaged file themselves
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: echo(f"Warning: {message}", err=True)
            try:
                return super().invoke(ctx)
            except (click.exceptions.Exit, click.Abort):
                raise
            except EXPECTED as error:
                raise click.ClickException(one_line(error) or type(error).__name__) from error


@click.group(
    cls=_Commands, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"], "show_default": True}
)
@click.version_option(__version__, prog_name="tomogpu")
def main() -> None:
    """Reconstruct X-ray, neutron and electron tomography."""
    atexit.register(gc.freeze)  # collecting the compiler's objects at the exit would take longer than a small scan
