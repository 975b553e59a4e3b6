"""MRC: an aligned tilt series, whose tilt axis is the images' vertical."""

import re
from pathlib import Path

import mrcfile
import numpy as np

from tomogpu.common.messages import warn
from tomogpu.io import layouts
from tomogpu.io.angle_lists import read_angles
from tomogpu.io.angles import radians
from tomogpu.io.assembly import scan_of
from tomogpu.io.lazy import MappedFrames
from tomogpu.io.limits import check_shape
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan
from tomogpu.io.text import is_number, read_lines

_HEADER = 1024
_IMOD_STAMP = 1146047817


def _byte_type(raw: bytes, order: str, frames: MappedFrames) -> str:
    """Return the type of mode 0. IMOD flags it, MRC2014 has it signed, and older files leave it open."""
    version, stamp, flags = (int(np.frombuffer(raw, f"{order}i4", 1, at)[0]) for at in (108, 152, 156))
    if stamp == _IMOD_STAMP:
        return "i1" if flags & 1 else "u1"
    if version // 10 == 2014:
        return "i1"
    signed = frames[len(frames) // 2, :: frames.shape[1] // 256 + 1]
    jumps = [np.abs(np.diff(values.astype(float))).sum() for values in (signed, signed.view("u1"))]
    return "u1" if jumps[1] < jumps[0] else "i1"


def _header_tilts(path: Path, header: np.record, raw: bytes, order: str) -> np.ndarray:
    """Return the degrees in an extended header of FEI's, new or old, or of SerialEM's; none if it has no such."""
    count = int(header.nz)
    kind = bytes(header.exttyp)
    whole, real = np.frombuffer(raw, f"{order}i2", 2, 128).tolist()
    with path.open("rb") as file:
        file.seek(_HEADER)
        extended = file.read(int(header.nsymbt))

    def field(dtype: str, offset: int, stride: int) -> np.ndarray:
        if stride < offset + np.dtype(dtype).itemsize or count * stride > len(extended):
            return np.empty(0, dtype)
        return np.ndarray((count,), dtype, extended, offset, (stride,))

    if kind in (b"FEI1", b"FEI2"):
        size = int.from_bytes(extended[:4], "little")
        return field("<f8", 100, size) if np.all(field("<u4", 8, size) & 2**7) else np.empty(0)
    if kind == b"SERI" or (
        whole > 0 and real & 1 and whole == sum(n for k, n in enumerate((2, 6, 4, 2, 2, 4)) if real >> k & 1)
    ):
        return field(f"{order}i2", 0, whole) / 100 if real & 1 else np.empty(0)
    return field(f"{order}f4", 4 * whole, 4 * (whole + real)) if real > 0 and whole >= 0 else np.empty(0)


def _tilts(
    path: Path, header: np.record, raw: bytes, order: str, notes: list[str]
) -> tuple[np.ndarray | None, tuple[Path, ...]]:
    """Return the angles, and the files beside the stack that list them."""
    # IMOD adds a suffix to an aligned stack's name, and its .tlt file has the refined angles.
    stems = (path.stem.lower(), path.stem.lower().removesuffix("_ali"), path.name.lower())
    beside = {other.name.lower(): other for other in path.parent.iterdir()}
    lists = tuple(
        beside[name] for suffix in (".tlt", ".rawtlt", ".mdoc") for stem in stems if (name := stem + suffix) in beside
    )
    if lists and lists[0].suffix.lower() != ".mdoc":
        notes.append(f"the angles are from {lists[0].name}")
        return read_angles(lists[0]), lists
    with np.errstate(invalid="ignore"):
        angles = radians(_header_tilts(path, header, raw, order), "degrees", notes)
        source = "the extended header"
    if angles is None and lists:
        values = [line.partition("=")[2].strip() for line in read_lines(lists[0]) if re.match(r"TiltAngle\s*=", line)]
        angles = radians(np.array(values if all(map(is_number, values)) else []), "degrees", notes)
        source = lists[0].name
    if angles is None or np.abs(angles).max() > 2 * np.pi:
        return None, lists
    notes.append(f"the angles are from {source}")
    return angles, lists


def read(path: Path, reading: Reading) -> Scan:
    """Return the tilt series. Its values are taken with no logarithm."""
    with path.open("rb") as file:
        raw = file.read(_HEADER)
    if len(raw) < _HEADER:
        raise ValueError("it is cut short within its header")
    # Microscopes often leave out the format's stamps, so the byte order is the one that gives a known mode.
    order = ">" if raw[212] == 0x11 or any(raw[14:16]) else "<"
    header = np.frombuffer(raw, mrcfile.dtypes.HEADER_DTYPE.newbyteorder(order)).view(np.recarray)[0]
    check_shape(shape := (int(header.nz), int(header.ny), int(header.nx)))
    if header.nsymbt < 0:
        raise ValueError(f"its header claims an extended header of {header.nsymbt} bytes")
    dtype = mrcfile.utils.dtype_from_mode(header.mode).newbyteorder(order)
    frames = MappedFrames(path, shape, dtype, start := _HEADER + int(header.nsymbt))
    if header.mode == 0:
        frames = MappedFrames(path, shape, _byte_type(raw, order, frames), start)
    axes = int(header.mapc), int(header.mapr), int(header.maps)
    if sorted(axes) == [1, 2, 3] and axes[2] != 3 and not reading.layout:
        raise ValueError(
            f"its axes are stored in the order {axes}; the images of a tilt series must be its sections, unless "
            "--layout (layout=) gives the order"
        )
    notes = ["an MRC tilt series, taken as aligned unless --align is passed"]
    angles, lists = _tilts(path, header, raw, order, notes)
    turn = re.search(rb"Tilt axis angle\s*=\s*(-?\d+\.?\d*)", raw[224:])
    if turn and abs((float(turn[1]) + 90) % 180 - 90) > 1 and not re.search(rb"transformed", raw[224:], re.IGNORECASE):
        warn(
            "file-tilt-axis",
            "align",
            f"{path.name} has its tilt axis {float(turn[1]):g}° from the vertical, which is not applied; pass "
            "--align to find and undo it, and near 90° also --axis horizontal",
        )
    stated = "view,column,row" if axes[:2] == (2, 1) else None
    layout = layouts.chosen(shape, reading, notes, stated, None if angles is None else len(angles))
    # The cell's sides are those along x, y and z, which the header assigns to the stored axes.
    along = dict(zip(layout.split(","), ("zxy" if stated else "zyx"), strict=True))
    with np.errstate(all="ignore"):
        sides = [float(np.float32(header.cella[along[axis]] / header[f"m{along[axis]}"])) for axis in ("row", "column")]
    scaled = bool(np.all(np.isfinite(sides)) and min(sides) > 0)
    parts = {"angles": angles, "pixel_size": tuple(sides) if scaled else None}
    known = {"logged": True, "center_known": True, "unit": "angstrom" if scaled else None, "zero_known": False}
    return scan_of(layouts.arranged(frames, layout), parts, notes, files=lists, layout=layout, **known)
