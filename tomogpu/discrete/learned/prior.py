"""A trained prior, and its file: a NumPy archive of the weights, with one JSON text beside them."""

import hashlib
import json
import os
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common import checks
from tomogpu.common.output import whole_file
from tomogpu.discrete.learned.views import Views
from tomogpu.geometry.beams import Geometry, poses_of

PRIOR_VERSION = 1
MOST_MATERIALS = 4
# A prior unpacks to about 1.2 MB. A file that claims more than this is none.
_LARGEST = 2**25


@dataclass(frozen=True, eq=False, repr=False)
class Prior:
    """What `tomogpu.torch.learn` has learned, for ``segment(..., prior=)``.

    Attributes
    ----------
    record
        What it was trained for and on, and under ``"score"`` how it did on parts that it was not trained on.
    """

    record: dict[str, Any]
    weights: dict[str, np.ndarray]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it, whole or not at all. The file holds arrays and JSON only."""
        arrays: dict[str, Any] = {"record": np.frombuffer(json.dumps(self.record).encode(), np.uint8)} | self.weights
        with whole_file(Path(path)) as partial, partial.open("wb") as file:
            np.savez(file, **arrays)

    def __repr__(self) -> str:
        """Name it by its weights."""
        digest = hashlib.sha256(b"".join(self.weights[name].tobytes() for name in sorted(self.weights)))
        return f"<Prior {digest.hexdigest()[:12]} for {self.record['materials']} materials>"


def _checked(record: Any) -> dict[str, Any]:
    if (version := record["prior_version"]) != PRIOR_VERSION:
        raise ValueError(f"its version is {version!r}, not {PRIOR_VERSION}; it may need a later tomogpu")
    (views := Views(**record["views"])).differences(views)
    checks.choice("materials", record["materials"], range(2, MOST_MATERIALS + 1))
    checks.choice("width", record["width"], range(16, 513, 16))
    low, high = record["noise"]
    for name, value in ("voxel_size", record["voxel_size"]), ("noise", low), ("noise", high):
        checks.positive(name, value)
    if (levels := record["levels"]) is not None and len(checks.frozen_array("levels", levels)) != record["materials"]:
        raise ValueError("its levels do not match its materials")
    return record


def _opened(given: Any) -> Prior:
    """Return a prior as it is, or the one in a file. Opening that runs no code."""
    if isinstance(given, Prior):
        return given
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"prior must be what tomogpu.torch.learn returns, or its file, not {type(given).__name__}")
    if not (path := Path(given)).is_file():
        raise FileNotFoundError(f"there is no prior {path}; make one with `tomogpu learn`")
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > _LARGEST:
                raise ValueError("it is far too large")
        with np.load(path, allow_pickle=False) as arrays:
            weights = {name: arrays[name] for name in arrays}
        record = _checked(json.loads(weights.pop("record").tobytes()))
        return Prior(record, {name: checks.frozen_array(name, w).astype(np.float32) for name, w in weights.items()})
    except (zipfile.BadZipFile, ValueError, TypeError, LookupError, AttributeError, EOFError, MemoryError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is not a prior from `tomogpu learn`, or is damaged: {reason}") from error


def suitable_prior(given: Any, geometry: Geometry, count: int) -> Prior:
    """Return a prior, or the one in a file, unless it was trained for another beam or another count of materials."""
    views, prior = Views.of(poses_of(geometry)), _opened(given)
    differences, own = Views(**prior.record["views"]).differences(views), prior.record["materials"]
    if differences := differences + [f"it is for {own} materials, and levels has {count}"] * (own != count):
        raise ValueError(f"the prior does not suit this scan: {'; '.join(differences)}. Learn one for this scan")
    return prior
