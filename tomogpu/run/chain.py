"""A run, from end to end.

    Recipe ─open→ Source ─calibrate→ Calibration ─prepare→ ScanProblem ─plan→ RunPlan ─solve→ Outputs

Each value is frozen, and each stage is a function of the value before it and of the recipe.
"""

import os
from dataclasses import replace

from tomogpu import legacy
from tomogpu.calibrate.estimators import calibrate
from tomogpu.calibrate.source import open_source
from tomogpu.io.lent import LentVolume
from tomogpu.io.outputs import Outputs
from tomogpu.io.scan import Scan
from tomogpu.run import clock, cluster, resume, scratch, series, sweep, targets
from tomogpu.run.executor import solve
from tomogpu.run.planning import plan
from tomogpu.run.problem import prepare
from tomogpu.settings.recipe import Recipe


def run(
    scan: Scan | str | os.PathLike[str], recipe: Recipe, client: object = None, into: LentVolume | None = None
) -> Outputs:
    """Apply a recipe to a scan, here or on the workers of a Dask client. The volume may go `into` a caller's array."""
    recipe = replace(recipe, began_without=legacy.lacking(resume.begun(recipe).get("identity")))
    with clock.reported():
        source = open_source(scan, recipe)
        if source.angles is not None:  # the record must not depend on a table's names and numbers
            recipe = replace(recipe, angles=source.angles)
        recipe = resume.with_pixels_as_begun(recipe, source.scan)
        targets.check_targets(source.inputs, recipe)
        if into:
            into.check_apart(scan, source.inputs)
        if recipe.time_window:
            series.check(recipe)
        scratch.scratch_folder(recipe)
        # Calibration decodes every frame. They are kept, unless only some rows, or other machines, need them.
        # Chunks of several views would be decoded again for each look at a few, so they are kept in any case.
        deep = (getattr(source.scan.projections, "chunks", None) or (1,))[0] > 1
        keep = ((recipe.slices is None and not recipe.centers) or deep) and client is None and recipe.scheduler is None
        with scratch.decoded_once(source.scan, recipe, slice(None) if keep else None) as decoded:
            if recipe.centers:
                return sweep.sweep_centers(replace(source, scan=decoded), recipe, client, into)
            with clock.timed("calibrating"):
                calibration = calibrate(replace(source, scan=decoded), recipe)
                problem = prepare(calibration, recipe)
            with cluster.connected(client, recipe.scheduler) as workers:
                if recipe.time_window:
                    return series.solve_series(problem, workers, into)
                return solve(plan(problem, workers, lent=into is not None), workers, into)
