"""``tomogpu learn``."""

from pathlib import Path

import click

from tomogpu.cli.printing import echo
from tomogpu.cli.reconstruct import followed
from tomogpu.flags import FILE, LINES, SHAPING, flags, typed
from tomogpu.io.formats import Record
from tomogpu.settings.keywords import recipe_of


@click.command()
@click.argument("path", metavar="SCAN", type=FILE)
@click.option("-o", "--output", type=FILE, required=True, help="The prior to write, such as parts.prior.")
@flags("levels")
@click.option("--examples", type=FILE, metavar="FOLDER", help="Label images of such parts.  [default: drawn shapes]")
@click.option("--minutes", type=float, default=20, help="How long it may take.")
@flags("outline")
@click.option("--seed", type=click.IntRange(0), default=0)
@flags(*(name for name in SHAPING if LINES[name].stage != "solve"), "quiet", "backend", "overwrite", "events")
def learn(
    path: Path, output: Path, examples: Path | None, minutes: float, seed: int, events: str | None, **given: object
) -> None:
    """Learn what the parts look like, for `reconstruct --method segment --prior` on scans like SCAN.

    SCAN gives the beam, the arc and the noise, so pass the flags that you will reconstruct with.
    """
    from tomogpu.run.learning import learn_to_file

    if given["levels"] is None:
        raise click.UsageError("Missing option '--levels': how many materials there are, air included.")
    with followed(events, output):
        recipe = recipe_of(typed(given) | {"method": "segment"})
        _report(learn_to_file(recipe, path, output, examples, minutes=minutes, seed=seed), output)


def _report(record: Record, output: Path) -> None:
    score = record["score"]
    parts = (
        "the one example, which it was trained on" if score["seen"] else f"{score['parts']} parts that it has not seen"
    )
    echo(f"Trained for {record['steps']} steps in {record['minutes']:g} minutes")
    echo(f"Labels wrong in simulated scans of {parts.replace('1 parts', '1 part')}:")
    echo(f"  with the prior {score['prior']:.2%}")
    echo(f"  plain segment  {score['plain']:.2%}")
    echo(f"Wrote {output}")
