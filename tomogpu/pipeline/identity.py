"""Telling whether two runs are of the same scan, with the same settings."""

import hashlib
import json
import zlib
from typing import Any

import numpy as np

from tomogpu.io.lazy import LazyFrames
from tomogpu.pipeline import methods
from tomogpu.pipeline.job import Job


def _describe(value: Any) -> str:
    """Stand for a value that JSON cannot hold: files by their size and time, the rest by their values."""
    if isinstance(value, LazyFrames):
        states = ((file.name, file.stat()) for file in value.files)
        return repr((value.shape, [(name, state.st_size, state.st_mtime_ns) for name, state in states]))
    if isinstance(value, np.random.Generator):
        return repr(value.bit_generator.state)
    if callable(value):  # a filter
        return repr(np.asarray(value(np.linspace(0, 1, 65))).tolist())
    check = 0
    for part in value:
        check = zlib.crc32(np.ascontiguousarray(part.get() if hasattr(part, "get") else part).data, check)
    return repr((np.shape(value), check))


def digest(value: Any) -> str:
    """Return a short hash of a setting."""
    return hashlib.sha256(json.dumps(methods.plain(value, _describe), sort_keys=True).encode()).hexdigest()[:16]


def identify(job: Job, unit: str | None) -> dict[str, str]:
    """Return a hash of each thing that the result depends on, by its name."""
    scan, record = job.reader.scan, job.record()
    if callable(penalty := job.options.get("penalty")):
        record["options"] = job.options | {"penalty": np.asarray(penalty(np.arange(9))).tolist()}
    parts = {"the scan": [scan.projections, scan.flats, scan.darks, scan.logged], "method": job.method, "unit": unit}
    parts |= record["geometry"] | record["preparation"] | record["options"]
    return {name: digest(value) for name, value in parts.items() if name != "callback" and value is not None}
