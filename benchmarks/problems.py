"""The scans that are timed."""

import numpy as np

import tomogpu as tg

_HALF, _FULL = np.arange(360) * np.pi / 360, np.arange(180) * np.pi / 90
SLICES = {
    "parallel, 512², 360 views": tg.ParallelBeam(_HALF, 512),
    "fan, 512², 360 views": tg.FanBeam(2 * _HALF, 512, source_axis=1000, source_detector=1500, pixel_size=1.5),
    "parallel, 32 × 512², 360 views": tg.ParallelBeam(_HALF, (32, 512)),
}
CONE = tg.ConeBeam(_FULL, (256, 256), source_axis=600, source_detector=900, pixel_size=1.5)


def blob(grid: tg.Grid) -> np.ndarray:
    """Return a smooth object that lies off centre."""
    size = grid.shape[-1] * grid.voxel_size[-1]
    shifts = (0.08, -0.03, 0.05)
    square = sum(
        (at / size - s).astype(np.float32) ** 2 for at, s in zip(grid.coordinates()[::-1], shifts, strict=False)
    )
    return np.exp(-50 * square) + np.float32(1e-6)
