"""Files that hold arrays under any names: which of them are the views, the references and the angles."""

import re
from collections.abc import Callable, Mapping

import numpy as np

from tomogpu.io import layouts, names
from tomogpu.io.angles import radians
from tomogpu.io.assembly import not_applied, scan_of
from tomogpu.io.lazy import Frames
from tomogpu.io.reading import Reading
from tomogpu.io.scan import Scan

Shapes = Mapping[str, tuple[int, ...]]
"""Of a file's arrays of numbers, by their names. A slash parts a group's name from what it holds."""
# So many arrays are named in an error.
_SHOWN = 8


def _own_name(name: str) -> str:
    return name.rpartition("/")[2]


def is_reference(name: str) -> bool:
    """Say whether an array is named as flats or darks."""
    return bool(names.role(_own_name(name)))


def _listed(shapes: Shapes) -> str:
    ranked = sorted(shapes, key=lambda name: -np.prod(shapes[name], dtype=float))
    texts = [f"{name} ({' x '.join(map(str, shapes[name]))})" for name in ranked[:_SHOWN]]
    return ", ".join(texts) + (" and more" if len(ranked) > _SHOWN else "")


def _images(shapes: Shapes) -> Shapes:
    return {name: shape for name, shape in shapes.items() if sum(size > 1 for size in shape) > 1 and len(shape) < 4}


def views_among(shapes: Shapes, dataset: str | None) -> str:
    """Return the name of the views: the one that the user gives, or its last parts; or else the only one there is."""
    images = _images(shapes)
    if dataset is None:
        found = [name for name in images if not is_reference(name)] or list(images)
    elif dataset.strip("/") in images:
        found = [dataset.strip("/")]
    else:
        found = [name for name in images if f"/{name}".lower().endswith(f"/{dataset.strip('/')}".lower())]
    if len(found) == 1:
        return found[0]
    if found:
        choices = _listed({name: shapes[name] for name in found})
        raise ValueError(f"it must hold one array of projections, or --dataset (dataset=) must name one of {choices}")
    if images:
        raise ValueError(f"--dataset (dataset=) names {dataset!r}, which is none of its images: {_listed(images)}")
    others = f", only {_listed(shapes)}" if shapes else ""
    raise ValueError(f"it holds no array of projections, which has two or three axes{others}")


def _angles_among(lists: Mapping[str, int], name: str, shape: tuple[int, ...]) -> str | None:
    """Return the list that is named as angles, in the group of the views or in one above it."""
    near = [own for own in lists if name.startswith(own[: -len(_own_name(own))])]
    found = [own for own in near if re.search(r"(?<!r)ang|theta|tilt|^deg|^phi|omega", _own_name(own).lower())]
    return min(found, key=lambda own: (lists[own] not in shape, -own.count("/")), default=None)


def scan_among(
    shapes: Shapes,
    opened: Callable[[str], Frames],
    reading: Reading,
    kind: str,
    unit_of: Callable[[str], str] = lambda name: "",
) -> Scan:
    """Return the scan in a file of some `kind`. Its references are those in the group of the views."""
    name = views_among(shapes, reading.dataset)
    stored = opened(name)
    notes = [f"{kind}, with projections from {name}"]

    lists = {own: max(shape) for own, shape in shapes.items() if sum(size > 1 for size in shape) == 1}
    angles = None
    unit = ""
    if listed := _angles_among(lists, name, stored.shape):
        unit = unit_of(listed) or next(iter(re.findall(r"(?<!m)(?:rad|deg)", _own_name(listed).lower())), "")
        angles = radians(np.asarray(opened(listed)), unit, notes)
        notes.append(f"the angles are {listed}")
    left_out = {own: size in stored.shape for own, size in lists.items() if own != listed}

    beside = [own for own in _images(shapes) if own != name and own.rpartition("/")[0] == name.rpartition("/")[0]]
    roles = {own: role for own in beside if (role := names.role(_own_name(own), _own_name(name)))}
    # Of several arrays of views, one of fractions may be made from another, and have had its references already.
    if stored.dtype.kind == "f" and any(sorted(shapes[own]) == sorted(shapes[name]) for own in beside - roles.keys()):
        left_out |= {f"{own} (--{role} gives them)": True for own, role in roles.items()}
        roles = {}
    notes += not_applied("the file", dict([item for item in left_out.items() if item[1]][:_SHOWN]))

    count = None if angles is None else len(angles)
    layout = layouts.chosen(stored.shape, reading, notes, angles=count, references=[shapes[own] for own in roles])
    projections = layouts.arranged(stored, layout)
    found: dict[str, Frames] = {}
    for own, role in roles.items():
        frames = layouts.references(f"the {role} in {own}", opened(own), layout, projections.shape[1:])
        found[role] = np.concatenate([found[role], frames]) if role in found else frames
        notes.append(f"{role}: {own}")
    known = {"logged": False if "flats" in found else None, "angle_unit_known": bool(unit), "layout": layout}
    return scan_of(projections, {"angles": angles}, notes, **known, **found)
