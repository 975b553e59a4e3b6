"""The second volume of a run that is asked for the confidence in its labels."""

import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from tomogpu.io import volumes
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
