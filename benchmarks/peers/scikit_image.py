"""scikit-image: FBP of a slice."""

from functools import partial

import numpy as np

from benchmarks.peers import Call

NAME = "scikit-image"
PACKAGE = "scikit-image"


def offers(task):
    return task.kind == "fbp" and task.problem.kind == "slice" and not task.gpu


def ready(task, given):
    from scipy.ndimage import shift
    from skimage.transform import iradon

    # Its axis lies on the pixel `size // 2`, and ours in the middle.
    off = task.problem.size // 2 - (task.problem.size - 1) / 2
    sinogram = shift(given.T, (off, 0))
    run = partial(iradon, sinogram, np.rad2deg(task.problem.beam.angles))
    return Call(run, "iradon, float32, within the circle; it has one thread", lambda image: shift(image, -off))
