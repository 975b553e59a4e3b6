"""The user's label images, and the many parts that are made from a few."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from tomogpu.discrete.learned.frame import Frame, turning
from tomogpu.discrete.learned.shapes import Random, field
from tomogpu.geometry.grid import Grid

# So many examples are kept, each with at most so many pixels across.
_MOST, _WIDEST = 1000, 1024
# This share of the pixels may lie between the materials' values, as along the smoothed edges of a drawing. A value
# within this share of the range belongs to a material.
_BLENDED, _NEAR = 0.15, 0.06
# The spread of a part's size, of its stretch, and of its smooth warp and its shift as shares of the frame's width.
_SIZE, _STRETCH, _WARP, _SHIFT = 0.03, 0.02, 0.005, 0.015
# This share of the parts lies as in the examples, to so many radians. The rest may lie in any way.
_AS_GIVEN, _NEARLY = 0.3, 0.15


class Example(NamedTuple):
    """An image, and the sides of its pixels; None if it spans the grid."""

    image: Any
    sides: Any = None


def _images(given: Any) -> Iterable[Example]:
    for item in [given] if isinstance(given, Example) or hasattr(given, "labels") or hasattr(given, "shape") else given:
        image, sides = item if isinstance(item, Example) else (getattr(item, "labels", item), None)
        if not hasattr(image, "shape") or len(image.shape) not in (2, 3) or min(image.shape[-2:]) < 8:
            what = f"of shape {tuple(image.shape)}" if hasattr(image, "shape") else type(image).__name__
            raise ValueError(f"an example must be labels (y, x) or (z, y, x), at least 8 wide, not {what}")
        for k in range(0, len(image), -(-len(image) // _MOST) or 1) if len(image.shape) == 3 else [...]:
            yield Example(np.asarray(image[k].get() if hasattr(image[k], "get") else image[k]), sides)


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
    blended, rest, found = len(values) > 2 * count, tally.copy(), []
    for _ in range(count):
        found.append(values[rest.argmax()])
        rest[np.abs(values - found[-1]) <= blended * _NEAR * np.ptp(values)] = 0
    if rest.sum() > blended * _BLENDED * tally.sum() or len(set(found)) < count:
        raise ValueError(
            f"the examples have {len(values)} different values, which do not gather at {count} materials; "
            "they must be label images, such as those from --method segment, or drawings in flat colours"
        )
    return np.sort(found)


def labelled(given: Any, count: int, grid: Grid) -> list[Example]:
    """Return label images with the sides of their pixels. The darkest value is air, and the brightest is densest."""
    found, field_of_view = [], np.multiply(grid.shape[-2:], grid.voxel_size[-2:])
    for image, sides in _images(given):
        if sides is None and not math.isclose(*(sides := field_of_view / image.shape), rel_tol=0.03):
            raise ValueError(f"an example of shape {image.shape} cannot span the grid's slices, {grid.shape[-2:]}")
        step = -(-max(image.shape) // _WIDEST)
        found.append(Example(image[step // 2 :: step, step // 2 :: step], np.multiply(sides, step)))
    if not found:
        raise ValueError("there are no examples; leave them out to learn from drawn shapes")
    values = _values([image for image, _ in found], count)
    cuts = (values[1:] + values[:-1]) / 2
    found = [
        Example(np.searchsorted(cuts, x).astype(np.uint8), sides) for x, sides in found[:: -(-len(found) // _MOST)]
    ]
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
