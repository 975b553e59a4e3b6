"""``tomogpu learn``."""

from pathlib import Path
from typing import Any

import click

from tomogpu.cli.printing import echo
from tomogpu.flags import options
from tomogpu.run.recipe import Recipe


@click.command()
@click.argument("path", metavar="SCAN", type=options.FILE)
@click.option("-o", "--output", type=options.FILE, required=True, help="The prior to write, such as parts.prior.")
@options.levels
@click.option(
    "--examples", type=options.FILE, metavar="FOLDER", help="Label images of such parts.  [default: drawn shapes]"
)
@click.option("--minutes", type=float, default=20, help="How long it may take.")
@options.outline
@click.option("--seed", type=click.IntRange(0), default=0)
@options.geometry
@options.preparation
@options.quiet
@options.backend
@options.overwrite
def learn(path: Path, output: Path, quiet: bool, **given: Any) -> None:
    """Learn what the parts look like, for `reconstruct --method segment --prior` on scans like SCAN.

    SCAN gives the beam, the arc and the noise, so pass the flags that you will reconstruct with.
    """
    from tomogpu.run.learning import learn_to_file

    if given["levels"] is None:
        raise click.UsageError("Missing option '--levels': how many materials there are, air included.")
    own = {name: given.pop(name) for name in ("examples", "minutes", "seed", "backend", "overwrite")}
    recipe = Recipe.of({name: value for name, value in given.items() if value is not None} | {"method": "segment"})
    record = learn_to_file(recipe, path, output, progress=not quiet, **own)
    score = record["score"]
    parts = (
        "the one example, which it was trained on" if score["seen"] else f"{score['parts']} parts that it has not seen"
    )
    echo(f"Trained for {record['steps']} steps in {record['minutes']:g} minutes")
    echo(f"Labels wrong in simulated scans of {parts.replace('1 parts', '1 part')}:")
    echo(f"  with the prior {score['prior']:.2%}")
    echo(f"  plain segment  {score['plain']:.2%}")
    echo(f"Wrote {output}")
