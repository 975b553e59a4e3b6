"""The user's label images, and the many parts that are made from a few."""

import math
from collections.abc import Iterable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from tomogpu.discrete.learned.frame import Frame, turning
from tomogpu.discrete.learned.shapes import Random, field
from tomogpu.geometry.grid import Grid
from tomogpu.physics.mixture import midpoints

# So many examples are kept, each with at most so many pixels across.
_MOST, _WIDEST = 1000, 1024
# This share of the pixels may lie between the materials' values, as along the smoothed edges of a drawing. A value
# within this share of the range belongs to a material.
_BLENDED, _NEAR = 0.15, 0.06
# A material's own value is this many times as common as a typical blend.
_COMMONER = 8
# The spread of a part's size, of its stretch, and of its smooth warp and its shift as shares of the frame's width.
_SIZE, _STRETCH, _WARP, _SHIFT = 0.03, 0.02, 0.005, 0.015
# This share of the parts lies as in the examples, to so many radians. The rest may lie in any way.
_AS_GIVEN, _NEARLY = 0.3, 0.15


class Example(NamedTuple):
    """An image, and the sides of its pixels; None if it spans the grid."""

    image: Any
    sides: Any = None


def _items(given: Any, field_of_view: np.ndarray) -> Iterable[list[Example]]:
    """Yield the slices of each file or array."""
    for item in [given] if isinstance(given, Example) or hasattr(given, "labels") or hasattr(given, "shape") else given:
        image, sides = item if isinstance(item, Example) else (getattr(item, "labels", item), None)
        if not hasattr(image, "shape") or len(image.shape) not in (2, 3) or min(image.shape[-2:]) < 8:
            what = f"of shape {tuple(image.shape)}" if hasattr(image, "shape") else type(image).__name__
            raise ValueError(f"an example must be labels (y, x) or (z, y, x), at least 8 wide, not {what}")
        if sides is None and not math.isclose(*(sides := field_of_view / image.shape[-2:]), rel_tol=0.03):
            raise ValueError(
                f"an example of shape {image.shape} cannot span the grid's slices, which are of another form"
            )
        step, stack = -(-max(image.shape[-2:]) // _WIDEST), image if len(image.shape) == 3 else [image[...]]
        slices = (
            stack[k][step // 2 :: step, step // 2 :: step] for k in range(0, len(stack), -(-len(stack) // _MOST) or 1)
        )
        yield [Example(np.array(x.get() if hasattr(x, "get") else x), np.array(sides) * step) for x in slices]


def _is_an_edge(values: np.ndarray, tally: np.ndarray, found: list[float]) -> bool:
    """Say whether one of the `found` values is no commoner than the blends along a smoothed edge."""
    others = tally[~np.isin(values, found)]
    return bool(len(others) and tally[np.isin(values, found)].min() < _COMMONER * np.median(others))


def _values(images: list[np.ndarray], count: int) -> np.ndarray:
    """Return the values that stand for the materials, ascending."""
    values, tally = np.unique(
        np.concatenate([image.ravel() for image in images[:: -(-len(images) // 200)]]), return_counts=True
    )
    if not np.isfinite(values := values.astype(float)).all():
        raise ValueError("the examples hold NaN or infinity")
    if len(values) < count:
        raise ValueError(f"the examples have only the values {values.tolist()}, but levels has {count} materials")
    # Among many values, those near a common one are its own, as compression scatters them.
    blended, rest, found = len(values) > 2 * count, tally.copy(), list[float]()
    for _ in range(count):
        found.append(values[rest.argmax()])
        rest[np.abs(values - found[-1]) <= blended * _NEAR * np.ptp(values)] = 0
    if rest.sum() > blended * _BLENDED * tally.sum() or len(set(found)) < count or _is_an_edge(values, tally, found):
        raise ValueError(
            f"the examples have {len(values)} different values, which do not gather at {count} materials; "
            "they must be label images, such as those from --method segment, or drawings in flat colours"
        )
    return np.sort(found)


def labelled(given: Any, count: int, grid: Grid) -> list[Example]:
    """Return label images with the sides of their pixels. The darkest value is air, and the brightest is densest."""
    items, found = [item for item in _items(given, np.multiply(grid.shape, grid.voxel_size)[-2:]) if item], []
    if not items:
        raise ValueError("there are no examples; leave them out to learn from drawn shapes")
    common = cache(lambda: _values([example.image for item in items for example in item], count))
    for item in items:
        try:
            values = _values(images := [example.image for example in item], count)
        except ValueError:  # it may lack a material, which the others have
            values = common()
        own = [np.searchsorted(midpoints(values), image).astype(np.uint8) for image in images]
        if not any(map(np.any, own)) and any(image.max() > image.min() for image in images):
            raise ValueError(f"an example lacks a material, and its values are not the others', {values.tolist()}")
        found += [Example(labels, example.sides) for labels, example in zip(own, item, strict=True)]
    found = found[:: -(-len(found) // _MOST)]
    if np.mean([np.mean(np.r_[x[0], x[-1], x[:, 0], x[:, -1]] > 0) for x, _ in found]) > 0.5:
        raise ValueError(
            "the examples need air around their parts, and air must be their lowest value; invert a drawing on white"
        )
    return [example for example in found if example.image.any()]


def reach(examples: list[Example]) -> float:
    """Return how far from their middle the examples have matter."""
    return max(
        float(np.hypot(*Grid(image.shape, voxel_size=sides).coordinates())[image > 0].max())
        for image, sides in examples
    )


def redrawn(labels: np.ndarray, matrix: np.ndarray, shape: tuple[int, ...], moves: Any = 0.0) -> np.ndarray:
    """Return labels on other pixels, with the same middle. `matrix` takes a step among those to one in the labels."""
    steps = np.indices(shape) - np.subtract(shape, 1)[:, None, None] / 2 + moves
    places = np.tensordot(matrix, steps, 1) + np.subtract(labels.shape, 1)[:, None, None] / 2
    shares = [
        scipy.ndimage.map_coordinates((labels == k).astype(np.float32), places, order=1, cval=float(k == 0))
        for k in range(labels.max() + 1)
    ]
    return np.argmax(shares, axis=0).astype(np.uint8)


def varied(random: Random, example: Example, frame: Frame, finer: int) -> np.ndarray:
    """Return an example turned, mirrored and slightly bent, on `finer` voxels than a frame's."""
    width, turn = finer * frame.width, random.uniform(0, 2 * np.pi)
    mirror = random.choice([-1, 1])
    if random.random() < _AS_GIVEN:
        turn = random.normal(0, _NEARLY)
    own = turning(turn - frame.turn) @ np.diag([1, mirror]) @ (np.eye(2) + random.normal(0, _STRETCH, (2, 2)))
    matrix = np.diag(frame.side / finer / example.sides) @ own * np.exp(random.normal(0, _SIZE))
    moves = [width * (_WARP * field(random, width, 2) + _SHIFT * random.normal()) for _ in range(2)]
    return redrawn(example.image, matrix, (width, width), np.array(moves))
