"""A run's files: refusing, before any work, one that should not be written; and writing those beside the volume."""

import os
from collections.abc import Iterable
from pathlib import Path

from tomogpu.common import events
from tomogpu.common.output import check_target
from tomogpu.io import formats, volumes
from tomogpu.io.outputs import Outputs
from tomogpu.run.resume import folder_for
from tomogpu.settings.recipe import OUTPUTS, Recipe


def _node(path: Path) -> tuple[int, int]:
    return (state := path.stat()).st_dev, state.st_ino


def spare(inputs: Iterable[Path], targets: Iterable[Path]) -> None:
    """Refuse to write a file that is an input under any name, or a folder that holds one."""
    written = (path for target in targets for path in (target, formats.side_file(target), folder_for(target)))
    nodes = {_node(path): path for path in written if path.exists()}
    names = (name for file in inputs for name in (Path(os.path.abspath(file)), file.resolve())) if nodes else ()
    for place in {place for name in names for place in (name, *name.parents)}:
        if place.exists() and (target := nodes.get(_node(place))):
            raise ValueError(
                f"cannot write {target}: it holds the scan itself, or another input of this run; choose another name"
            )


def check_targets(inputs: Iterable[Path], recipe: Recipe) -> None:
    """Check all of a recipe's outputs."""
    spare(inputs, recipe.targets().values())
    taken: dict[Path, str] = {}
    for name, path in recipe.targets().items():
        if (other := taken.setdefault(path.resolve(), name)) != name:
            raise ValueError(f"the {other} and the {name} need a file each, but both are to go to {path}")
        if name in OUTPUTS:
            ours = recipe.resume and path.is_file() and OUTPUTS[name].is_ours(path)
            check_target(path, [OUTPUTS[name].suffix], recipe.overwrite or ours)
        else:
            volumes.check_output(path, recipe.overwrite or recipe.resume)


def write_beside(recipe: Recipe, outputs: Outputs) -> None:
    """Write the files that go beside a finished volume, and tell of every output."""
    for name, path in recipe.targets().items():
        if name in OUTPUTS:
            OUTPUTS[name].write(path, outputs)
        events.emit(events.Event("output", name, path=str(path)))
