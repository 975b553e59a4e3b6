"""Reading the label images that a prior learns from: drawings, and volumes of labels."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image

from tomogpu.discrete.learned.examples import Example
from tomogpu.io import volumes
from tomogpu.io.formats import RECORD_FILE, suffix_of, writable
from tomogpu.io.load import load

_PICTURES = (".png", ".bmp", ".gif", ".jpg", ".jpeg")


def read_picture(path: Path) -> np.ndarray:
    """Return a picture's brightness. Where it is transparent there is air."""
    try:
        with Image.open(path) as picture:
            if picture.mode in ("1", "L", "F") or picture.mode.startswith("I"):
                return np.asarray(picture)
            grey, solid = np.moveaxis(np.asarray(picture.convert("RGBA").convert("LA")), 2, 0)
    except (OSError, ValueError, Image.DecompressionBombError) as error:
        raise ValueError(f"cannot read the picture {path}: {error}") from error
    return np.where(solid > 127, grey.astype(int), -1) if solid.min() <= 127 else grey


def _example(path: Path) -> Example:
    if path.suffix.lower() in _PICTURES:
        return Example(read_picture(path))
    with suppress(OSError, ValueError, LookupError, TypeError):  # a volume of ours knows its voxels
        volume, record = volumes.opened(path)
        return Example(volume, record["voxel_size"][-2:])
    return Example(load(path).projections)


def example_files(path: Path) -> list[Path]:
    """Return the images and volumes in a folder, or the one that the path is."""
    if not path.exists():
        raise FileNotFoundError(f"the examples {path} do not exist")
    if path.is_file() or (path / RECORD_FILE).exists():
        return [path]
    kinds = {*_PICTURES, *writable()} - {""}
    files = [file for file in sorted(path.iterdir()) if suffix_of(file) in kinds or (file / RECORD_FILE).exists()]
    if not (files := [file for file in files if file.name[0] != "."]):
        raise ValueError(f"{path} holds no examples; they are files that end in {', '.join(sorted(kinds))}")
    return files


def read_examples(path: str | os.PathLike[str]) -> Iterator[Example]:
    """Return the examples in a folder or a file."""
    return map(_example, example_files(Path(path)))
