"""ASTRA: slices on the CPU, and slices, stacks and cones on a GPU."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from benchmarks import gauges
from benchmarks.peers import Call
from tomogpu.geometry.beams import poses_of

NAME = "ASTRA"
PACKAGE = "astra-toolbox"
_ALGORITHMS = {"forward": "FP", "adjoint": "BP", "fbp": "FBP", "sirt": "SIRT", "cgls": "CGLS"}


def offers(task):
    kind = task.problem.kind
    if task.kind not in _ALGORITHMS:
        return False
    if not task.gpu:
        return kind != "cone" and (task.kind, kind) != ("fbp", "fan")
    if kind in ("slice", "fan"):
        return not task.on_device
    return task.kind != "fbp" or (kind == "cone" and not task.problem.roll)


def ready(task, given):
    return _volumes(task, given) if task.gpu and given.ndim == 3 else _slices(task, given)


def plane_of(problem):
    """Return the beam and the grid of one slice."""
    import astra

    beam = problem.beam
    grid = astra.create_vol_geom(problem.size, problem.size)
    if problem.kind != "fan":
        return astra.create_proj_geom("parallel", 1.0, problem.size, beam.angles), grid
    behind = beam.source_detector - beam.source_axis
    return astra.create_proj_geom("fanflat", beam.pixel_size, problem.size, beam.angles, beam.source_axis, behind), grid


def _slices(task, given):
    """Its CPU code has one thread, so the slices of a stack run side by side."""
    import astra

    beam, grid = plane_of(task.problem)
    forward = task.kind == "forward"
    kind = "cuda" if task.gpu else "line_fanflat" if task.problem.kind == "fan" else "linear"
    algorithm = _ALGORITHMS[task.kind] + ("_CUDA" if task.gpu else "")
    planes = given[None] if given.ndim == 2 else given if forward else given.swapaxes(0, 1)
    planes = np.array(planes, order="C")
    projector = astra.create_projector(kind, beam, grid)

    def run():
        results = np.zeros((len(planes), *astra.geom_size(beam if forward else grid)), np.float32)
        sinograms = [astra.data2d.link("-sino", beam, plane) for plane in (results if forward else planes)]
        images = [astra.data2d.link("-vol", grid, plane) for plane in (planes if forward else results)]
        role = "VolumeDataId" if forward else "ReconstructionDataId"
        jobs = [
            astra.algorithm.create({"type": algorithm, "ProjectorId": projector, "ProjectionDataId": y, role: x})
            for y, x in zip(sinograms, images, strict=True)
        ]
        with ThreadPoolExecutor(gauges.cores()) as pool:
            list(pool.map(lambda job: astra.algorithm.run(job, task.passes or 1), jobs))
        astra.algorithm.delete(jobs)
        astra.data2d.delete(sinograms + images)
        return results

    def as_ours(results):
        return results[0] if given.ndim == 2 else results.swapaxes(0, 1) if forward else results

    threads = "" if task.gpu else "; one thread for each slice"
    setting = f"{algorithm} with the {kind} projector, on linked arrays{threads}"
    return Call(run, setting, as_ours, lambda: astra.projector.delete(projector))


def _volumes(task, given):
    import astra

    problem = task.problem
    poses = poses_of(problem.beam)
    # Its y and z grow with the index, so mirroring the vectors spares flipping the arrays.
    vectors = np.hstack(
        [part * (1, -1, -1) for part in (poses.source, poses.middle, poses.column_step, poses.row_step)]
    )
    beam = astra.create_proj_geom(
        "parallel3d_vec" if poses.parallel else "cone_vec", poses.rows, poses.columns, vectors
    )
    grid = astra.create_vol_geom(problem.size, problem.size, problem.slices)
    forward = task.kind == "forward"
    algorithm = "FDK_CUDA" if task.kind == "fbp" else f"{_ALGORITHMS[task.kind]}3D_CUDA"
    given = given if forward else given.swapaxes(0, 1).copy(order="C")
    new = np.zeros_like if task.passes else np.empty_like

    def run():
        result = new(given, shape=astra.geom_size(beam if forward else grid))
        y = astra.data3d.link("-sino", beam, result if forward else given)
        x = astra.data3d.link("-vol", grid, given if forward else result)
        role = "VolumeDataId" if forward else "ReconstructionDataId"
        job = astra.algorithm.create({"type": algorithm, "ProjectionDataId": y, role: x})
        astra.algorithm.run(job, task.passes or 1)
        astra.algorithm.delete(job)
        astra.data3d.delete([y, x])
        return result

    return Call(run, f"{algorithm}, on linked arrays", lambda result: result.swapaxes(0, 1) if forward else result)
