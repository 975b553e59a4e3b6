"""RTK: a circular cone beam, on the CPU.

It turns about its y axis, with the source on +z at the angle 0: its (x, y, z) are our (x, z, -y).
"""

import numpy as np

from benchmarks import gauges
from benchmarks.peers import Call

NAME = "RTK"
PACKAGE = "itk-rtk"
_FILTERS = {
    "forward": "JosephForwardProjectionImageFilter",
    "adjoint": "JosephBackProjectionImageFilter",
    "fbp": "FDKConeBeamReconstructionFilter",
}


def offers(task):
    problem = task.problem
    is_plain = problem.kind == "cone" and problem.slices == problem.size and not problem.roll
    return task.kind in _FILTERS and is_plain and not task.gpu


def ready(task, given):
    return call_for(task.kind, task.problem.beam, task.problem.grid, given)


def call_for(kind, beam, grid, given):
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(gauges.cores())
    geometry = RTK.ThreeDCircularProjectionGeometry.New()
    sideways = ((beam.detector_shape[1] - 1) / 2 - beam.center) * beam.pixel_size
    for angle in np.rad2deg(beam.angles):
        geometry.AddProjection(beam.source_axis, beam.source_detector, float(angle), sideways, 0.0)

    def image(array, spacing, centred):
        made = itk.image_view_from_array(np.ascontiguousarray(array, np.float32))
        made.SetSpacing([spacing] * 3)
        made.SetOrigin([-(n - 1) / 2 * spacing * (axis < centred) for axis, n in enumerate(array.shape[::-1])])
        return made

    volume = grid.voxel_size[0], 3
    detector = beam.pixel_size, 2
    if kind == "forward":
        source = image(given[::-1].swapaxes(0, 1), *volume)
        shape, layout = (len(beam.angles), *beam.detector_shape), detector
    else:
        source = image(given[:, ::-1], *detector)
        shape, layout = (grid.shape[1], grid.shape[0], grid.shape[2]), volume
    floats = itk.Image[itk.F, 3]
    template = getattr(RTK, _FILTERS[kind])[floats if kind == "fbp" else (floats, floats)]

    def run():
        step = template.New()
        empty = image(np.zeros(shape, np.float32), *layout)
        step.SetInput(0, empty)
        step.SetInput(1, source)
        step.SetGeometry(geometry)
        step.Update()
        return step, empty

    def as_ours(result):
        array = itk.array_from_image(result[0].GetOutput())
        return array[:, ::-1] if kind == "forward" else array.swapaxes(0, 1)[::-1]

    return Call(run, f"{_FILTERS[kind]}, in place, with all cores", as_ours)
