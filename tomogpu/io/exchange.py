"""Data Exchange HDF5, as written at synchrotrons."""

import json
import re
from pathlib import Path

import h5py
import numpy as np

from tomogpu.common.messages import warn
from tomogpu.geometry import Geometry
from tomogpu.geometry.parts import parts_of
from tomogpu.io import hdf5, layouts, unclosed
from tomogpu.io.angles import radians
from tomogpu.io.assembly import not_applied, scan_of
from tomogpu.io.lazy import Frames
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan

BEAM_VERSION = 1
# In metres. A larger pixel was meant in another unit.
_LARGEST_PIXEL = 0.02
_ACQUISITION = "/process/acquisition"
_INSTRUMENT = "/measurement/instrument"


def _references(file: h5py.File, name: str, role: str, layout: str, frame: tuple[int, ...]) -> Frames | None:
    """Return the flats or darks. One frame of zeros, or none, stands for a value in ``/process/acquisition``."""
    found: Frames | None = None
    value = hdf5.numbers(file.get(f"{_ACQUISITION}/{role}_fields/{role}_field_value"))[:1]
    if file.get(name, getlink=True) is not None and (dataset := hdf5.follow(file, name)).size:
        if sorted(dataset.shape) == sorted(frame):
            found = layouts.references(f"the {role}s in {name}", dataset[...], layout, frame)
        elif dataset.id.get_storage_size() or dataset.is_virtual or dataset.external:
            found = layouts.references(f"the {role}s in {name}", hdf5.LazyDataset(file, name), layout, frame)
        elif not value.any():
            warn(
                "references-unwritten",
                f"{role}s",
                f"no {role} field was ever written to {name}, so it is left out; pass --{role}s",
            )
    if value.any() and (found is None or (len(found) == 1 and not np.any(found))):
        return np.broadcast_to(np.float32(value[0]), (1, *frame))
    return found


def _angles(
    file: h5py.File, theta: h5py.Dataset | None, views: int, notes: list[str]
) -> tuple[np.ndarray | None, bool]:
    """Return ``theta`` or else the planned rotation, and whether the unit is stated."""
    plan = f"{_ACQUISITION}/rotation/rotation"
    unit = "" if theta is None else hdf5.text_attribute(theta, "units")
    if (angles := radians(hdf5.numbers(theta), unit, notes)) is not None:
        return angles, bool(unit)
    start, step, end = (hdf5.numbers(file.get(f"{plan}_{name}"))[:1] for name in ("start", "step", "end"))
    step = step if step.any() or not (len(start) and len(end)) else (end - start) / max(views - 1, 1)
    if not step.any():
        return None, True
    notes.append(f"there is no theta, so the angles are those planned in {_ACQUISITION}/rotation")
    return radians(start.sum() + step[0] * np.arange(views), "degrees", notes), True


def _flats_at(file: h5py.File, group: h5py.Group, flats: Frames | None, views: int) -> np.ndarray | None:
    """Return how many views came before each flat, from their own angles or from the mode of the scan."""
    own, theta = (hdf5.numbers(group.get(name)) for name in ("theta_white", "theta"))
    if flats is not None and len(own) == len(flats) and len(theta) == views and np.ptp(own) > 0:
        nearest = np.array([np.abs(theta - angle).argmin() for angle in own])
        return np.where(nearest == views - 1, views, nearest)
    if flats is not None and hdf5.text(file.get(f"{_ACQUISITION}/flat_fields/flat_field_mode")) == "both":
        return np.where(2 * np.arange(len(flats)) < len(flats), 0, views)
    return None


def write(path: Path, beam: Geometry, counts: np.ndarray, flat: float) -> None:
    """Write a simulated scan, ``(view, row, column)``. Its beam is added as JSON."""
    parts = parts_of(beam)
    with path.open("w+b") as stream, h5py.File(stream, "w") as file:
        file["implements"] = "exchange"
        group = file.create_group("exchange")
        group.create_dataset("data", data=counts, dtype=np.float32).attrs["axes"] = "theta:y:x"
        group.create_dataset("theta", data=np.rad2deg(parts.pop("angles"))).attrs["units"] = "degrees"
        group["data_white"] = np.full((1, *counts.shape[1:]), flat, np.float32)
        group["data_dark"] = np.zeros((1, *counts.shape[1:]), np.float32)
        group.attrs["tomogpu_beam"] = json.dumps({"version": BEAM_VERSION, **parts})


def read(file: h5py.File, name: str, reading: Reading) -> Scan:
    """Return the scan in the group of this `name`, such as ``/exchange``."""
    group = file[name]
    notes = ["Data Exchange HDF5"]
    theta = group.get("theta")
    held = unclosed.frames_held(file, hdf5.follow(file, f"{name}/data"), len(hdf5.numbers(theta)))
    stored = hdf5.LazyDataset(file, f"{name}/data", held)
    axes = re.findall(r"[a-z_]+", hdf5.text_attribute(group["data"], "axes"))
    order = None
    if "theta" in axes and len(axes) == stored.ndim:
        order = layouts.parsed(",".join(axes)) or layouts.with_views_along(axes.index("theta"), stored.ndim)
    references = {"flat": f"{name}/data_white", "dark": f"{name}/data_dark"}
    shapes = [
        item.shape for own in references.values() if isinstance(item := file.get(own), h5py.Dataset) and item.size
    ]
    listed = len(hdf5.numbers(theta) if held is None else held)
    layout = layouts.chosen(stored.shape, reading, notes, order, listed, shapes)
    data = layouts.arranged(stored, layout)
    sides = (file.get(f"{_INSTRUMENT}/detector/actual_pixel_size_{axis}") for axis in "xy")
    parts, unit = hdf5.pixel_size(next(sides), next(sides), notes, default_unit="m")
    if unit == "m" and parts["pixel_size"][1] > _LARGEST_PIXEL:
        warn(
            "pixel-size-unlikely",
            "unit",
            f"the pixel is {parts['pixel_size'][1]:g} m wide by the file; if that is another unit, pass --unit",
        )
    others = (
        "detector/pixel_size_x",
        "detector/pixel_size",
        "objective/resolution",
        "detection_system/objective/resolution",
    )
    found = {
        f"{name} (--pixel-size, --unit)": hdf5.numbers(file.get(f"{_INSTRUMENT}/{name}"))[:1].sum() for name in others
    }
    notes += not_applied(_INSTRUMENT, {} if parts else found)
    recorded = json.loads(group.attrs.get("tomogpu_beam", "{}"))
    if (version := recorded.pop("version", BEAM_VERSION)) != BEAM_VERSION:
        raise ValueError(f"its beam is recorded in version {version}; a newer tomogpu is needed")
    angles, stated = _angles(file, theta, len(data), notes)
    flats, darks = (_references(file, own, role, layout, data.shape[1:]) for role, own in references.items())
    known: dict[str, object] = {"flats": flats, "darks": darks, "unit": unit, "layout": layout}
    known |= {"center_known": bool(recorded), "angle_unit_known": stated}
    if held is not None and angles is not None:
        known["planned"], angles = angles, angles[: len(data)]
    known["flats_at"] = _flats_at(file, group, flats, len(data))
    distances = ("camera_motor_stack/setup/camera_distance", "detector_motor_stack/setup/z", "sample/detector_distance")
    energies = [f"{_INSTRUMENT}/{name}/energy" for name in ("monochromator", "source", "monochromator/setup")]
    known |= hdf5.optics(file, energies, [f"{_INSTRUMENT}/{name}" for name in distances])
    return scan_of(data, {**parts, **recorded, "angles": angles}, notes, **known)
