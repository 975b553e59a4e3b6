"""From a detector's counts to clean line integrals.

Each function takes ``(view, column)`` or ``(view, row, column)``, and leaves it unchanged. New arrays are float32,
and lie where the input does: a GPU array is corrected on the GPU.
"""

from tomogpu.preprocess.center import find_center
from tomogpu.preprocess.detector import bin_pixels, pad_columns
from tomogpu.preprocess.intensity import correct_hardening, minus_log, normalize
from tomogpu.preprocess.outliers import remove_outliers
from tomogpu.preprocess.rings import remove_rings

__all__ = [
    "bin_pixels",
    "correct_hardening",
    "find_center",
    "minus_log",
    "normalize",
    "pad_columns",
    "remove_outliers",
    "remove_rings",
]
