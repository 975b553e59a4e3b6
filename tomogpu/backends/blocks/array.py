"""An array in blocks, with as much of NumPy's interface as the methods use."""

import bisect
import itertools
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from tomogpu.backends.blocks.lines import Flat, Lines
from tomogpu.backends.blocks.pools import Piece, Pool, Task
from tomogpu.backends.blocks.stores import Constant, along


class Long(int):
    """The size of an axis that is cut into blocks. An array that is made with it in its shape lies in blocks."""


def long_axis(shape: Sequence[int]) -> int | None:
    """Return which axis of a shape is cut, if any."""
    return next((axis for axis, size in enumerate(shape) if isinstance(size, Long)), None)


def even_edges(size: int, count: int) -> list[int]:
    """Return where `count` blocks begin and end. Where they are thick, they hold whole vectors of the kernels."""
    unit = 8 if size >= 16 * count else 1
    return [min(-(-size // unit) * k // count * unit, int(size)) for k in range(count + 1)]


def _holding(block: Any) -> tuple[None, list[Any]]:
    return None, [block]


def _returning(function: Callable[..., Any], *blocks: np.ndarray) -> tuple[Any, list[Any]]:
    return function(*blocks), []


def _joined(axis: int, order: Any, *parts: np.ndarray) -> np.ndarray:
    whole = np.concatenate(parts, axis) if len(parts) > 1 else parts[0]
    return whole if order is None else whole.take(order, axis)


def _making(function: Callable[..., Any], *blocks: np.ndarray) -> tuple[None, list[Any]]:
    return None, [function(*blocks)]


def _applied(
    function: Callable[..., Any],
    operands: list[Any],
    changed: Sequence[int],
    makes: bool,
    crop: slice,
    *parts: np.ndarray,
) -> tuple[Any, list[Any]]:
    """Call a function on one block's operands. One that is a `_Slot` is put together from the next of the `parts`."""
    left = iter(parts)
    given = [_joined(o.axis, None, *itertools.islice(left, o.parts)) if isinstance(o, _Slot) else o for o in operands]
    value, first = function(*given), next(o for o in operands if isinstance(o, _Slot))
    kept = [given[k][along(operands[k].axis, crop)] for k in changed]
    return (None, [*kept, value if crop == slice(None) else value[along(first.axis, crop)]]) if makes else (value, kept)


class _Slot:
    def __init__(self, axis: int, parts: int) -> None:
        self.axis, self.parts = axis, parts


class Blocked(np.lib.mixins.NDArrayOperatorsMixin):
    """Its blocks begin at `edges` along one `axis`. Indexing gives a copy, never a view."""

    def __init__(self, pool: Pool, shape: Sequence[int], dtype: Any, edges: list[int] | None = None) -> None:
        self.pool, self.shape, self.dtype, self._name = pool, tuple(shape), np.dtype(dtype), pool.new_name()
        self.axis = long_axis(shape) or 0
        self.edges = edges or even_edges(shape[self.axis], pool.count)
        self.ndim, self.size = len(shape), math.prod(shape)
        weakref.finalize(self, pool.drop, [(self._name, k) for k in range(pool.count)])

    def __len__(self) -> int:
        return self.shape[0]

    def __bool__(self) -> bool:
        raise ValueError("an array is neither true nor false")

    def spans(self) -> list[slice]:
        """Return the range of each block."""
        return [slice(*pair) for pair in itertools.pairwise(self.edges)]

    def piece(self, block: int, part: slice = slice(None), views: Any = slice(None)) -> Piece:
        """Return a part of a block, counted from the block's start."""
        count = len(range(self.edges[block + 1] - self.edges[block])[part])
        size = self.size // max(self.shape[self.axis], 1) * count * self.dtype.itemsize
        return Piece((self._name, block), block, self.axis, part, views, size)

    def pieces(self, span: slice, views: Any = slice(None)) -> list[Piece]:
        """Return the pieces that make up a range of the cut axis."""
        first, stop = bisect.bisect_right(self.edges, span.start) - 1, bisect.bisect_left(self.edges, span.stop)
        return [
            self.piece(k, slice(max(span.start - self.edges[k], 0), span.stop - self.edges[k]), views)
            for k in range(min(first, self.pool.count - 1), max(stop, min(first + 1, self.pool.count)))
        ]

    def read(self, span: slice) -> np.ndarray:
        """Return a range of the cut axis, in this process's memory."""
        tasks = [Task(piece.block, partial(_returning, np.copy), [piece]) for piece in self.pieces(span)]
        return _joined(self.axis, None, *self.pool.run(tasks))

    def parts(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield each block with its range."""
        return ((span, self.read(span)) for span in self.spans())

    def filled(self, source: Callable[[slice], np.ndarray]) -> "Blocked":
        """Set each block to what a function of its range gives, one at a time."""
        for k, span in enumerate(self.spans()):
            block = np.array(source(span), self.dtype, order="C")
            self.pool.run([Task(k, partial(_holding, block), (), [self.piece(k)])])
        return self

    def constant(self, value: Any) -> "Blocked":
        """Set all values."""
        shapes = (np.broadcast_to(0, self.shape)[along(self.axis, span)].shape for span in self.spans())
        blocks = (Constant(shape, self.dtype, value) for shape in shapes)
        self.pool.run(
            [Task(k, partial(_holding, b), (), [self.piece(k)._replace(size=0)]) for k, b in enumerate(blocks)]
        )
        return self

    def like(self, dtype: Any = None) -> "Blocked":
        """Return an array of the same shape and blocks, without values yet."""
        return Blocked(self.pool, self.shape, dtype or self.dtype, self.edges)

    def each(
        self,
        function: Callable[..., Any],
        *operands: Any,
        changed: Sequence[int] = (),
        out: "Blocked | None" = None,
        halo: tuple[int, int] = (0, 0),
    ) -> Any:
        """Call a function on each block of some operands, which are cut like this array, or broadcast against it.

        The operands with the indices `changed` are stored again. The result goes to `out`, or else into a list. With a
        `halo`, the function sees so many more samples on each side, which are cut off again. An operand that is a
        function is called with the block's index and the range that is seen.
        """
        tasks, behind, size = [], self.ndim - self.axis, self.edges[-1]
        for k, span in enumerate(self.spans()):
            seen = slice(max(span.start - halo[0], 0), min(span.stop + halo[1], size))
            given, pieces = [], list[Piece]()
            for operand in operands:
                if isinstance(operand, Blocked):
                    own = operand.pieces(seen) if any(halo) and operand.ndim > 1 else [operand.piece(k)]
                    operand, pieces = _Slot(operand.axis, len(own)), pieces + own
                elif callable(operand):
                    operand = operand(k, seen)
                elif isinstance(operand, np.ndarray) and operand.ndim >= behind and operand.shape[-behind] == size > 1:
                    operand = np.ascontiguousarray(operand[along(operand.ndim - behind, seen)])
                given.append(operand)
            cropped = any(halo) and (out is None or out.ndim > 1)
            crop = slice(span.start - seen.start, span.stop - seen.start) if cropped else slice(None)
            results = [array.piece(k) for array in (*(operands[i] for i in changed), *([] if out is None else [out]))]
            tasks.append(Task(k, partial(_applied, function, given, changed, out is not None, crop), pieces, results))
        values = self.pool.run(tasks)
        return values if out is None else out

    def mapped(self, function: Callable[..., Any], *operands: Any, out: "Blocked | None" = None) -> "Blocked":
        """Return a function of some operands that works value by value."""
        if out is not None:
            return self.each(partial(_cast, function, out.dtype), *operands, out=out)
        with np.errstate(all="ignore"):
            dtype = function(*(np.ones(1, o.dtype) if getattr(o, "ndim", 0) else o for o in operands)).dtype
        return self.each(function, *operands, out=self.like(dtype))

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        if method != "__call__" or options:
            return NotImplemented
        return self.mapped(ufunc, *inputs, out=out and out[0])

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in (np.where, np.clip):
            return self.mapped(function, *arguments, **options)
        if function in (np.empty_like, np.zeros_like, np.ones_like):
            return self.like(options.get("dtype")).constant(int(function is np.ones_like))
        if function in (np.ndim, np.shape):
            return getattr(self, function.__name__)
        if function is np.flatnonzero:
            edges = [0, *itertools.accumulate(self.each(np.count_nonzero, self))]
            return self.each(np.flatnonzero, self, out=Blocked(self.pool, [Long(edges[-1])], np.int64, edges))
        return NotImplemented

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.read(slice(0, self.edges[-1])), dtype)

    def copy(self) -> "Blocked":
        """Return a copy."""
        return self.astype(self.dtype)

    def astype(self, dtype: Any) -> "Blocked":
        """Return a copy in another type."""
        return self.each(partial(np.array, dtype=dtype), self, out=self.like(dtype))

    def max(self) -> Any:
        """Return the largest value."""
        return np.max([value for value in self.each(partial(_unless_empty, np.max), self) if value is not None])

    def min(self) -> Any:
        """Return the least value."""
        return np.min([value for value in self.each(partial(_unless_empty, np.min), self) if value is not None])

    def sum(self, dtype: Any = None) -> Any:
        """Return the sum of all values."""
        return np.sum(self.each(partial(np.sum, dtype=dtype or (float if self.dtype.kind == "f" else None)), self))

    def mean(self) -> Any:
        """Return the mean of all values."""
        return self.sum() / self.size

    def any(self) -> bool:
        """Say whether any value is true."""
        return any(self.each(np.any, self))

    def reshape(self, *shape: Any) -> Any:
        """Return the array itself for its own shape; or, for ``(-1, columns)``, its lines."""
        shape = tuple(shape[0]) if len(shape) == 1 else shape
        if shape != self.shape and shape != (-1, self.shape[-1]):
            raise ValueError(f"an array of {self.shape} that lies in blocks cannot take the shape {shape}")
        return self if shape == self.shape else Lines(self)

    def ravel(self) -> Flat:
        """Return its values by their flat indices."""
        return Flat(self)

    def _index(self, index: Any) -> tuple[Any, ...]:
        index = index if isinstance(index, tuple) else (index,)
        at = next((k for k, part in enumerate(index) if part is Ellipsis), len(index))
        rest = index[at + 1 :]
        return (*index[:at], *[slice(None)] * (self.ndim - at - len(rest)), *rest)

    def __getitem__(self, index: Any) -> Any:
        index, array = self._index(index), self
        if not (isinstance(cut := index[self.axis], slice) and cut == slice(None)):
            array = self.along_cut(np.arange(self.edges[-1])[cut])
        index = tuple(slice(None) if axis == self.axis else part for axis, part in enumerate(index))
        if not isinstance(array, Blocked) or all(isinstance(part, slice) and part == slice(None) for part in index):
            return array[index] if isinstance(array, np.ndarray) else array
        kept = [np.arange(n)[part] for n, part in zip(array.shape, index, strict=True)]
        shape = [array.shape[k] if k == self.axis else len(own) for k, own in enumerate(kept) if np.ndim(own)]
        return array.each(partial(_indexed, index), array, out=Blocked(self.pool, shape, self.dtype, array.edges))

    def __setitem__(self, index: Any, value: Any) -> None:
        self.each(partial(_assigned, self._index(index)), self, value, changed=[0])

    def along_cut(self, index: np.ndarray) -> Any:
        """Return some samples of the cut axis: in blocks, unless they are too few for that."""
        shape = [Long(len(index)) if k == self.axis else n for k, n in enumerate(self.shape)]
        out, tasks = Blocked(self.pool, shape, self.dtype), []
        for k, span in enumerate(out.spans()):
            first, last = (int(f(index[span])) if span.stop > span.start else 0 for f in (np.min, np.max))
            join = partial(_making, partial(_joined, self.axis, index[span] - first))
            tasks.append(Task(k, join, self.pieces(slice(first, last + 1)), [out.piece(k)]))
        self.pool.run(tasks)
        return out if len(index) >= 2 * self.pool.count else np.asarray(out)


def _cast(function: Callable[..., Any], dtype: Any, *operands: Any) -> np.ndarray:
    return function(*operands).astype(dtype, copy=False)


def _unless_empty(function: Callable[..., Any], block: np.ndarray) -> Any:
    return function(block) if block.size else None


def _indexed(index: Any, block: np.ndarray) -> np.ndarray:
    return np.array(block[index], order="C")


def _assigned(index: Any, block: np.ndarray, value: Any) -> None:
    block[index] = value
