"""The scans that are timed."""

import numpy as np

import tomogpu as tg


def half_turn(views: int) -> np.ndarray:
    return np.arange(views) * np.pi / views


def fan(size: int, views: int, **more) -> tg.FanBeam:
    near = 1000 * size / 512
    return tg.FanBeam(2 * half_turn(views), size, source_axis=near, source_detector=1.5 * near, pixel_size=1.5, **more)


def cone(size: int, views: int, **more) -> tg.ConeBeam:
    pose = {"source_axis": 600 * size / 256, "source_detector": 900 * size / 256, "pixel_size": 1.5}
    return tg.ConeBeam(2 * half_turn(views), (size, size), **pose, **more)


SLICES = {
    "parallel, 512², 360 views": tg.ParallelBeam(half_turn(360), 512),
    "fan, 512², 360 views": fan(512, 360),
    "parallel, 32 × 512², 360 views": tg.ParallelBeam(half_turn(360), (32, 512)),
}
CONE = cone(256, 180)


def blob(grid: tg.Grid) -> np.ndarray:
    """Return a smooth object that lies off centre."""
    size = grid.shape[-1] * grid.voxel_size[-1]
    shifts = (0.08, -0.03, 0.05)
    square = sum(
        (at / size - s).astype(np.float32) ** 2 for at, s in zip(grid.coordinates()[::-1], shifts, strict=False)
    )
    return np.exp(-50 * square) + np.float32(1e-6)
