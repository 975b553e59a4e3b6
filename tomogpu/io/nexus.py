"""NXtomo, and other NeXus files whose detector marks its frames with ``image_key``."""

import re
from collections import deque

import h5py
import numpy as np

from tomogpu.common.messages import warn
from tomogpu.io import hdf5, unclosed
from tomogpu.io.angles import radians
from tomogpu.io.assembly import not_applied, scan_of
from tomogpu.io.lazy import Frames, turned
from tomogpu.io.limits import check_shape
from tomogpu.io.scan import Scan
from tomogpu.io.units import length_unit

_ALIGNMENT, _PROJECTION, _FLAT, _DARK = range(-1, 3)
_ANGLE_NAMES = ("rotation_angle", "theta", "angle", "rot", "omega")
# Whether a half turn about x, y or z turns the frames upside down, and whether it mirrors them. In NeXus the beam runs
# along z, and y points up. In the older axes it runs along x, and z points up.
_HALF_TURNS = (True, False), (False, True), (True, True)
_OLD_HALF_TURNS = (True, True), (True, False), (False, True)


def walk(file: h5py.File) -> tuple[list[str], list[str]]:
    """Return the groups that have ``data`` and ``image_key``, and the paths of all links."""
    keyed: list[str] = []
    links: list[str] = []
    seen = {file["/"].id}
    waiting = deque([("", file["/"])])
    while waiting:
        name, group = waiting.popleft()
        if {"data", "image_key"} <= set(group):
            keyed.append(name)
        for key in group:
            links.append(f"{name}/{key}")
            try:
                item = group.get(key)
                link = group.get(key, getlink=True)
            except (RuntimeError, OSError):  # links in a circle
                continue
            if isinstance(link, h5py.ExternalLink) and item is None and not name:
                keyed.append(f"/{key}")  # it is named if nothing else is found
            if isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                waiting.append((f"{name}/{key}", item))
    # The instrument's own group has the settings; NXdata only links to its frames.
    return sorted(keyed, key=lambda name: "/instrument/" in name), links


def _angles(file: h5py.File, links: list[str], shown: np.ndarray, notes: list[str]) -> tuple[np.ndarray | None, bool]:
    """Find ``rotation_angle``, or else a list with a like name and one value per frame; and if it has a unit."""
    for word in _ANGLE_NAMES:
        named = [link for link in links if re.search(rf"(?<![a-z]){word}(?![a-z])", link.lower().rpartition("/")[2])]
        for link in sorted(named, key=len):
            item = file.get(link)
            if isinstance(item, h5py.Dataset) and item.dtype.kind in "uif" and item.size in (len(shown), shown.sum()):
                values = hdf5.numbers(item)
                unit = hdf5.text_attribute(item, "units")
                if (angles := radians(values[shown] if item.size == len(shown) else values, unit, notes)) is not None:
                    notes.append(f"the angles are {link}")
                    return angles, bool(unit)
    return None, True


def _has_old_axes(entry: h5py.Group, turns: h5py.Group) -> bool:
    """Say whether the nxtomo library wrote the turns before its release 3, which took NeXus's own axes and says so.

    Its entries have a version as their attribute, and its chains of turns end in ``gravity``.
    """
    if system := hdf5.text_attribute(entry, "NeXus_Coordinate_System"):
        return system != "mcstas"
    return "gravity" in turns or ("version" in entry.attrs and "definition" in entry.attrs)


def _flips(entry: h5py.Group, detector: h5py.Group, notes: list[str]) -> tuple[bool, bool]:
    """Return whether the frames are upside down and mirrored, by half turns of the detector or by the older flags."""
    flips = [bool(hdf5.numbers(detector.get(f"{axis}_flipped")).any()) for axis in "yx"]
    others = {}
    group = detector.get("transformations")
    for name, item in group.items() if isinstance(group, h5py.Group) else ():
        if item is None or hdf5.text_attribute(item, "transformation_type") != "rotation":
            continue
        degrees = hdf5.numbers(item)[:1].sum()
        axis = np.abs(np.ravel(item.attrs.get("vector", (0, 0, 1)))).argmax()
        degrees = np.rad2deg(degrees) if hdf5.text_attribute(item, "units").startswith("rad") else degrees
        if abs(degrees % 360 - 180) < 1e-3:
            down, across = (_OLD_HALF_TURNS if _has_old_axes(entry, group) else _HALF_TURNS)[axis]
            flips = [flips[0] ^ down, flips[1] ^ across]
        else:
            others[f"the detector's turn {name}, in degrees"] = degrees % 360 and degrees
    notes += [
        f"the frames are flipped {way}, as the file says"
        for way, flip in zip(("top to bottom", "left to right"), flips, strict=True)
        if flip
    ]
    notes += not_applied("the file", others)
    return bool(flips[0]), bool(flips[1])


def _linked_file(file: h5py.File, name: str) -> str:
    link = file.get(name, getlink=True)
    return link.filename if isinstance(link, h5py.ExternalLink) else "?"


def _detector(file: h5py.File, keyed: list[str]) -> str:
    """Return the one group with frames."""
    data = {name: file.get(f"{name}/data") for name in keyed}
    images = {item.id: name for name, item in data.items() if isinstance(item, h5py.Dataset) and item.ndim == 3}
    if not images:
        broken = [
            name if file.get(name) is None else f"{name}/data" for name in keyed if file.get(f"{name}/data") is None
        ]
        targets = "; ".join(f"{name} links to {_linked_file(file, name)}" for name in broken)
        raise ValueError(f"no detector has frames{', as linked files are missing: ' + targets if broken else ''}")
    if len(images) > 1:
        raise ValueError(
            f"it holds {len(images)} scans; --dataset (dataset=) must name one of {', '.join(images.values())}"
        )
    return next(iter(images.values()))


def read(file: h5py.File, keyed: list[str], links: list[str]) -> Scan:
    """Return the scan of the one imaging detector among some groups that `walk` found."""
    name = _detector(file, keyed)
    detector = file[name]
    entry = "/" + name.split("/")[1] if name else ""
    notes = [f"NeXus, with frames from {name}"]
    check_shape(detector["data"].shape)
    keys = hdf5.numbers(hdf5.follow(file, f"{name}/image_key"))
    control = hdf5.numbers(detector.get("image_key_control"))
    if len(control) == len(keys) and (aligning := int(np.sum(control == _ALIGNMENT))):
        keys[control == _ALIGNMENT] = _ALIGNMENT
        notes.append(f"{aligning} frames for alignment are left out")
    all_shown = keys == _PROJECTION
    held = unclosed.frames_held(file, detector["data"], len(keys))
    stored = len(detector["data"] if held is None else held)
    keys = keys if held is None else keys[:stored]
    if len(keys) != stored or _PROJECTION not in keys:
        raise ValueError(
            f"image_key marks {np.sum(keys == 0)} projections in {len(keys)} frames, but there are {stored}"
        )
    shown = keys == _PROJECTION
    flips = _flips(file[entry or "/"], detector, notes)

    def frames(key: int) -> Frames:
        return turned(hdf5.LazyDataset(file, f"{name}/data", np.flatnonzero(keys == key)), flips=flips)

    data = frames(_PROJECTION)
    flats = frames(_FLAT) if _FLAT in keys else None
    darks = frames(_DARK) if _DARK in keys else None
    # Optics magnify, so the pixel at the sample counts before the detector's own.
    for pattern in (f"{entry}/sample/%s_pixel_size", f"{name}/%s_magnified_pixel_size", f"{name}/%s_pixel_size"):
        width, height = (file.get(axis.join(pattern.rsplit("%s", 1))) for axis in "xy")
        parts, unit = hdf5.pixel_size(width, height, notes)
        if parts:
            break
    for axis in "xyz":
        moves = hdf5.numbers(item := file.get(f"{entry}/sample/{axis}_translation"))
        own = length_unit(hdf5.text_attribute(item, "units")) if len(moves) == len(keys) else None
        pixel = parts["pixel_size"][1] * known.micrometres if parts and (known := length_unit(unit or "")) else None
        if len(moves) == len(keys) and (travel := np.ptp(moves[shown])) > (
            pixel / own.micrometres / 2 if own and pixel else np.inf
        ):
            warn(
                "file-translation",
                "align",
                f"the sample's {axis}_translation changes by {travel:g} {own and own.symbol} during the views, which "
                "is not applied",
            )
        elif len(moves) == len(keys) and not (own and pixel):
            notes += not_applied("the file", {f"the change of {axis}_translation": travel})
    monitor = hdf5.numbers(file.get(f"{entry}/control/data"))
    times = hdf5.numbers(detector.get("count_time"))
    monitor = times if not len(monitor) and len(times) == len(keys) else monitor  # a monitor counts as long as a frame
    monitor = np.r_[monitor[shown], monitor[keys == _FLAT]] if len(monitor) == len(keys) else monitor
    angles, stated = _angles(file, [link for link in links if link.startswith(entry + "/")] or links, all_shown, notes)
    more = {"flats_at": np.cumsum(shown)[keys == _FLAT], "monitor": monitor, "angle_unit_known": stated}
    if held is not None and angles is not None:
        more["planned"], angles = angles, angles[: len(data)]
    more["is_view"] = shown
    energies = ("instrument/beam/incident_energy", "beam/incident_energy", "instrument/monochromator/energy")
    more |= hdf5.optics(file, [f"{entry}/{own}" for own in energies], [f"{name}/distance"])
    return scan_of(data, {**parts, "angles": angles}, notes, flats=flats, darks=darks, unit=unit, **more)
