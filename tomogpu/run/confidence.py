"""The second volume of a run that is asked for the confidence in its labels."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.io import volumes
from tomogpu.io.output import hidden
from tomogpu.methods import method_of
from tomogpu.run.recipe import Recipe
from tomogpu.run.slab_problems import Job


def named_file(recipe: Recipe) -> tuple[Recipe, Path | None]:
    """Take the name of the confidence's file out of a recipe, which only says whether it is wanted."""
    given = recipe.options.get("confidence")
    if not (method_of(recipe.method).labels and isinstance(given, str | os.PathLike)):
        return recipe, None
    return replace(recipe, options=recipe.options | {"confidence": True}), Path(given)


def gathering(job: Job, folder: Path, name: str) -> volumes.Draft:
    """Return the draft in an unfinished run's folder that gathers the slabs."""
    draft = volumes.Draft(folder, folder / f"confidence-{name}", ".npy")
    if not draft.at.exists():
        draft.create(job.grid, np.float32, job.unit, {})
    return draft


def write(path: Path, values: Any, job: Job, record: dict[str, Any]) -> None:
    """Write the volume ``(z, y, x)``, whole or not at all, a slice at a time."""
    draft = volumes.Draft(path, hidden(path, "partial"))
    try:
        draft.create(job.grid, np.float32, job.unit, record | {"quantity": "confidence"})
        put, step = draft.writer(), max(2**22 // (job.shape[1] * job.shape[2]), 1)
        for z in range(0, len(values), step):
            put(z, values[z : z + step])
        draft.publish()
    finally:
        draft.discard()
