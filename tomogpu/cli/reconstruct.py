"""``tomogpu reconstruct``."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import click

from tomogpu.cli.printing import echo
from tomogpu.common.following import following
from tomogpu.common.output import place_of
from tomogpu.discrete.segmentation import Segmentation
from tomogpu.flags import FILE, LINES, RECONSTRUCTION, WRITTEN, flags, typed
from tomogpu.io.formats import written_suffixes
from tomogpu.io.outputs import Outputs
from tomogpu.io.volumes import written_as
from tomogpu.methods import Options
from tomogpu.run.chain import run
from tomogpu.settings.keywords import recipe_of
from tomogpu.settings.recipe import OUTPUTS, Recipe


@contextmanager
def followed(events: str | None, *others: object) -> Iterator[None]:
    """Write a run's events, if that is asked for. Then SIGTERM stops it as Ctrl-C does, so that they have an end."""
    if events is not None and threading.current_thread() is threading.main_thread():
        before = signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
        click.get_current_context().call_on_close(lambda: signal.signal(signal.SIGTERM, before))
    with following(None, events, others):
        yield


def with_outputs(output: str | Path, keywords: Options) -> Options:
    """Return the keywords with the volume's name, and with those of the files that go beside it."""
    path = place_of(output)
    stem = path.name if str(output).endswith("/") or not written_as(path) else path.stem
    beside = {name: path.with_name(stem + kind.suffix) for name, kind in OUTPUTS.items() if keywords.get(name) == ""}
    return keywords | beside | {"out": output}


def report(recipe: Recipe, outputs: Outputs) -> None:
    """Say what was written."""
    if isinstance(outputs.result, Segmentation):
        echo(f"Levels: {', '.join(f'{level:.6g}' for level in outputs.result.levels)}")
    echo(f"Wrote {recipe.out}: {' x '.join(map(str, outputs.volume.shape))}, {outputs.volume.dtype}")
    for path in list(recipe.targets().values())[1:]:
        echo(f"Wrote {path}")


def run_and_report(work: Callable[[Recipe], Outputs], output: str | Path, keywords: Options) -> None:
    """Do some `work` with the recipe of these keywords, and say what was written."""
    keywords = with_outputs(output, keywords)
    with followed(keywords.pop("events", None), *keywords.values()):
        recipe = replace(recipe_of(keywords), unloaded=True)
        report(recipe, work(recipe))


@click.command()
@click.argument("path", metavar="SCAN", type=FILE)
@click.option(
    "-o", "--output", type=click.Path(), required=True, help=f"A {written_suffixes()}; or a folder for slices."
)
@flags(*RECONSTRUCTION, *WRITTEN, *LINES)
def reconstruct(path: Path, output: str, **given: object) -> None:
    """Reconstruct SCAN: a file, or a scanner's folder."""
    run_and_report(lambda recipe: run(path, recipe), output, typed(given))
