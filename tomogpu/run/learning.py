"""From a scan's file, and perhaps a folder of examples, to the file of a prior."""

from pathlib import Path
from typing import Any

from tomogpu.common.messages import note
from tomogpu.common.output import check_target
from tomogpu.discrete.learned.views import Views
from tomogpu.geometry.beams import poses_of
from tomogpu.io.label_images import example_files
from tomogpu.operators.projector import Projector
from tomogpu.run import inputs
from tomogpu.run.recipe import Recipe
from tomogpu.run.shared_estimates import sample
from tomogpu.run.slab_problems import Job

# So many of a stack's rows tell its levels and its noise.
_ROWS = 4


def learn_to_file(
    recipe: Recipe, path: Path, out: Path, examples: Path | None, backend: str, overwrite: bool, **training: Any
) -> dict[str, Any]:
    """Train a prior for the scan as a recipe of `segment` reads it. Return the prior's record."""
    from tomogpu.torch import learn

    scan = inputs.opened(path, recipe)
    inputs.spare([*inputs.files_of(scan), *(example_files(examples) if examples else ())], out, None)
    check_target(out, [out.suffix.lower()], overwrite)
    for text in scan.notes:
        note(text)
    job = Job(inputs.calibrated(scan, recipe, backend), recipe, backend, extends=False)
    job.preparation.fits_on_the_way = True
    Views.of(poses_of(job.geometry))
    job.check_grid()
    if job.shape[0] > 1:
        A, y, *_ = sample(job, _ROWS)
    else:
        part = job.part(slice(0, 1))
        A = Projector(part.geometry, part.grid, backend=backend)
        y = job.read(job.views, part.rows)[0].reshape(A.projection_shape)
    prior = learn(A, job.options["levels"], examples, y=y, outline=job.options.get("outline"), **training)
    prior.save(out)
    return prior.record
