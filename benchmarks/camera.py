"""A program that takes a stored scan anew, at a steady rate: into an HDF5 file in SWMR mode, or as TIFF frames."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np
import tifffile


def paced(frames: np.ndarray, seconds: float, write: Callable[[int, np.ndarray], object]) -> None:
    start = time.time()
    for view, frame in enumerate(frames):
        time.sleep(max(start + seconds * (view + 1) / len(frames) - time.time(), 0))
        write(view, frame)


def into_file(scan: h5py.File, frames: np.ndarray, target: Path, seconds: float) -> None:
    with h5py.File(target, "w", libver="latest") as file:
        for name in ("data_white", "data_dark", "theta"):
            file[f"exchange/{name}"] = scan[f"exchange/{name}"][()]
        shape = frames.shape[1:]
        data = file.create_dataset("exchange/data", (0, *shape), "u2", maxshape=(None, *shape), chunks=(1, *shape))
        file.swmr_mode = True

        def write(view: int, frame: np.ndarray) -> None:
            data.resize(view + 1, 0)
            data[view] = frame
            data.flush()

        paced(frames, seconds, write)


def into_folder(scan: h5py.File, frames: np.ndarray, target: Path, seconds: float) -> None:
    for number, flat in enumerate(scan["exchange/data_white"]):
        tifffile.imwrite(target / f"flat_{number:05}.tif", flat)
    paced(frames, seconds, lambda view, frame: tifffile.imwrite(target / f"view_{view:05}.tif", frame))


if __name__ == "__main__":
    source, target, seconds = Path(sys.argv[1]), Path(sys.argv[2]), float(sys.argv[3])
    with h5py.File(source) as scan:
        frames = scan["exchange/data"][()]
        (into_folder if target.is_dir() else into_file)(scan, frames, target, seconds)
    os._exit(0)  # the clock starts when this process has ended
