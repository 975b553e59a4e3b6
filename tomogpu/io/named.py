"""Files that hold arrays under any names: which of them are the views, the references and the angles."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import PurePosixPath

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
_ANGLES = r"(?<!r)ang|theta|tilt|^deg|^phi|omega"


def _group(name: str) -> str:
    return name.rpartition("/")[0]


def _own_name(name: str) -> str:
    return name.rpartition("/")[2]


def _role(name: str, sample: str = "") -> str | None:
    """Return whether an array is named as flats or darks, or lies in a group that is."""
    group = _own_name(_group(name))
    by_group = names.role(group) if _group(name) != _group(sample) and names.only_role(group, "") else None
    return names.role(_own_name(name), _own_name(sample)) or by_group


def is_reference(name: str) -> bool:
    """Say whether an array is named as flats or darks."""
    return bool(_role(name))


def _listed(shapes: Shapes) -> str:
    ranked = sorted(shapes, key=lambda name: -np.prod(shapes[name], dtype=float))
    texts = [f"{name} ({' x '.join(map(str, shapes[name]))})" for name in ranked[:_SHOWN]]
    return ", ".join(texts) + (" and more" if len(ranked) > _SHOWN else "")


def _images(shapes: Shapes) -> Shapes:
    return {name: shape for name, shape in shapes.items() if sum(size > 1 for size in shape) > 1 and len(shape) < 4}


def _stacks_first(images: Shapes) -> list[str]:
    """Return the images that may be views: no references, and no mask or preview of a stack's frames."""
    found = [name for name in images if not is_reference(name)] or list(images)
    frames = {images[name][1:] for name in found}
    return [name for name in found if images[name] not in frames]


def views_among(shapes: Shapes, dataset: str | None) -> str:
    """Return the name of the views: the one that the user gives by its last parts or its group, or the only one."""
    images = _images(shapes)
    given = (dataset or "").strip("/")
    if dataset is None:
        found = _stacks_first(images)
    elif given in images:
        found = [given]
    else:
        found = [name for name in images if f"/{name}".lower().endswith(f"/{given}".lower())]
        found = found or _stacks_first({name: images[name] for name in images if name.startswith(f"{given}/")})
    if len(found) == 1:
        return found[0]
    if found:
        choices = _listed({name: shapes[name] for name in found})
        raise ValueError(f"it must hold one array of projections, or --dataset (dataset=) must name one of {choices}")
    if images:
        raise ValueError(f"--dataset (dataset=) names {dataset!r}, which is none of its images: {_listed(images)}")
    others = f", only {_listed(shapes)}" if shapes else ""
    raise ValueError(f"it holds no array of projections, which has two or three axes{others}")


def _near(name: str, shapes: Shapes) -> Shapes:
    """Return the arrays that belong to some views, as no other stack lies in a group that is nearer to them."""
    # The groups with other views, at or below them.
    others = {group for own in _stacks_first(_images(shapes)) for group in PurePosixPath(own).parents}
    others -= set(PurePosixPath(name).parents)
    return {
        own: shape for own, shape in shapes.items() if own != name and others.isdisjoint(PurePosixPath(own).parents)
    }


def _angles_among(lists: Mapping[str, int], name: str, shape: tuple[int, ...]) -> str | None:
    """Return the list that is named as angles. Unless it lies with the views or above them, its length must fit."""
    above = {own for own in lists if name.startswith(own[: -len(_own_name(own))])}
    found = [own for own in lists if re.search(_ANGLES, _own_name(own).lower()) and not is_reference(own)]
    fitting = [own for own in found if own in above or lists[own] in shape]
    return min(fitting, key=lambda own: (lists[own] not in shape, own not in above, -own.count("/")), default=None)


def _references_among(near: Shapes, name: str, shape: tuple[int, ...]) -> dict[str, str]:
    """Return the roles of the arrays that are named as references. Those of another group must fit the views."""
    roles = {own: role for own in _images(near) if (role := _role(own, name))}
    beside = {own: role for own, role in roles.items() if _group(own) == _group(name)}
    fitting = [own for own in roles if len(Counter(near[own]) - Counter(shape)) <= len(near[own]) - len(shape) + 1]
    return beside | {own: roles[own] for own in fitting if roles[own] not in beside.values()}


def scan_among(
    shapes: Shapes,
    opened: Callable[[str], Frames],
    reading: Reading,
    kind: str,
    unit_of: Callable[[str], str] = lambda name: "",
) -> Scan:
    """Return the scan in a file of some `kind`. Its references and angles are those nearest to the views."""
    name = views_among(shapes, reading.dataset)
    stored = opened(name)
    notes = [f"{kind}, with projections from {name}"]

    near = _near(name, shapes)
    lists = {own: max(shape) for own, shape in near.items() if sum(size > 1 for size in shape) == 1}
    angles = None
    unit = ""
    if listed := _angles_among(lists, name, stored.shape):
        unit = unit_of(listed) or next(iter(re.findall(r"(?<!m)(?:rad|deg)", _own_name(listed).lower())), "")
        angles = radians(np.asarray(opened(listed)), unit, notes)
        notes.append(f"the angles are {listed}")
    left_out = {own: size in stored.shape for own, size in lists.items() if own != listed}

    roles = _references_among(near, name, stored.shape)
    # Of several arrays of views, one of fractions may be made from another, and have had its references already.
    twins = [own for own in shapes.keys() - {name, *roles} if sorted(shapes[own]) == sorted(shapes[name])]
    if stored.dtype.kind == "f" and any(roles.keys() & _near(own, shapes) for own in twins):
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
