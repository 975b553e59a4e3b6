"""Algotom: FBP in a parallel beam, on the CPU."""

from functools import partial

from benchmarks import gauges
from benchmarks.peers import Call

NAME = "Algotom"
PACKAGE = "algotom"


def offers(task):
    return task.kind == "fbp" and task.problem.kind in ("slice", "stack") and not task.gpu


def ready(task, given):
    from algotom.rec.reconstruction import fbp_reconstruction

    beam = task.problem.beam
    settings = {"filter_name": None, "apply_log": False, "ratio": None, "gpu": False, "ncore": gauges.cores()}
    run = partial(fbp_reconstruction, given, beam.center, beam.angles, **settings)
    setting = "fbp_reconstruction on all cores, with no window and no mask"
    return Call(run, setting, lambda x: x if x.ndim == 2 else x.swapaxes(0, 1))
