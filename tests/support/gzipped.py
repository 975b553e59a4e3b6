"""A format as a contributor would add it: a NumPy array under gzip, with a suffix of two parts."""

import gzip

import numpy as np

from tomogpu.io.assembly import scan_of
from tomogpu.io.formats import side_file
from tomogpu.io.stores import Store
from tomogpu.io.writers.base import Converted, read_record, shape_of


def values_in(path):
    with gzip.open(path) as file:
        return np.load(file)


class Gzipped(Store):
    def _read(self, frames, rows):
        return values_in(self.path)[frames, rows]


def _convert(path, slices, record):
    with gzip.open(path, "wb") as file:
        np.save(file, slices[:])


def _open(path):
    record = read_record(side_file(path))
    return Gzipped(path, shape_of(record), record["dtype"]), record


WRITER = Converted(convert=_convert, open=_open, has_side_file=True, may_compress=True)


def read(path):
    return scan_of(values_in(path), {}, ["a gzipped array"], logged=None)
