"""From a scan's file, and perhaps a folder of examples, to the file of a prior."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from tomogpu.calibrate.estimators import calibrate
from tomogpu.calibrate.source import open_source
from tomogpu.common.events import Event, emit
from tomogpu.common.output import check_target
from tomogpu.discrete.learned.views import Views
from tomogpu.geometry.beams import poses_of
from tomogpu.io.formats import Record
from tomogpu.io.label_images import example_files
from tomogpu.run import shared_estimates, targets
from tomogpu.run.problem import prepare
from tomogpu.settings.recipe import Recipe

# So many of a stack's rows tell its levels and its noise.
_ROWS = 4


def learn_to_file(recipe: Recipe, path: Path, out: Path, examples: Path | None, **training: Any) -> Record:
    """Train a prior for the scan as a recipe of `segment` reads it. Return the prior's record."""
    from tomogpu.torch import learn

    source = open_source(path, recipe)
    targets.spare([*source.inputs, *(example_files(examples) if examples else ())], [out])
    check_target(out, [out.suffix.lower()], recipe.overwrite)
    problem = prepare(calibrate(source, recipe), recipe)
    preparation = replace(problem.preparation, fits_on_the_way=True)
    Views.of(poses_of(preparation.geometry))
    if problem.shape[0] > 1:
        A, y, *_ = shared_estimates.sample(replace(problem, preparation=preparation), _ROWS)
    else:
        A = problem.projector_of(problem.whole.geometry, problem.whole.grid)
        y = preparation.read(preparation.views, problem.whole.rows)[0].reshape(A.projection_shape)
    outline = problem.options.get("outline")
    prior = learn(A, problem.options["levels"], examples, y=y, outline=outline, progress=recipe.progress, **training)
    prior.save(out)
    emit(Event("output", "prior", path=str(out)))
    return prior.record
