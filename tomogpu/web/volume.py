"""The page that shows a volume, which it reads a slice at a time. It keeps nothing between requests."""

import time

import numpy as np

from tomogpu.common import checks
from tomogpu.io import volumes
from tomogpu.io.formats import Record
from tomogpu.io.stores import Store
from tomogpu.run.resume import folder_for
from tomogpu.web.folder import Folder

# An upright plane takes a line from every slice. After so many seconds the page gets those that were read.
_PATIENCE = 0.15


def _opened(folder: Folder, request: Record) -> tuple[Store, Record]:
    path = folder.checked_input(request.get("path"))
    try:
        return volumes.opened(path)
    except (OSError, ValueError, LookupError, TypeError) as error:
        cause = "is no volume that tomogpu wrote, or is damaged" if path.exists() else "does not exist"
        raise ValueError(f"{path} {'is not finished' if folder_for(path).exists() else cause}") from error


def describe(folder: Folder, request: Record) -> Record:
    """Return a volume's grid, and what its values are."""
    volume, record = _opened(folder, request)
    return {
        "shape": volume.shape,
        "voxel": (record["voxel_size"][0], *record["voxel_size"])[-3:],
        "quantity": record.get("quantity") or ("labels" if "levels" in record else "attenuation"),
    } | {name: record.get(name) for name in ("unit", "dtype", "method", "levels", "scale")}


def one_slice(folder: Folder, request: Record) -> Record:
    """Return the slice `z`."""
    volume = _opened(folder, request)[0]
    return {"image": volume[checks.choice("z", request.get("z"), range(len(volume)))]}


def lines(folder: Folder, request: Record) -> Record:
    """Return the row `y` and the column `x` of the first of some `slices`, as many as there is time for."""
    volume = _opened(folder, request)[0]
    until = time.monotonic() + _PATIENCE
    found = []
    y, x = (checks.choice(name, request.get(name), range(n)) for name, n in zip("yx", volume.shape[1:], strict=True))
    for z in request.get("slices") or [0]:
        image = volume[checks.count("each slice", z, least=0)]
        found.append((image[y].copy(), image[:, x].copy()))
        if time.monotonic() > until:
            break
    return dict(zip(("rows", "columns"), map(np.array, zip(*found, strict=True)), strict=True))
