"""What a solver asks of a linear operator."""

from typing import Any, Protocol, runtime_checkable

from tomogpu.operators.flat import product


@runtime_checkable
class Operator(Protocol):
    """A linear map with its transpose. Any object with these four members is one; it need not inherit.

    `sirt`, `sart`, `landweber`, `cgls`, `tv`, `fista`, `mlem` and `tsvd` take it in place of a `Projector`. Two more
    members are optional. ``xp`` is NumPy or CuPy, whichever's arrays it takes; without it, they are of the kind of the
    data. ``subset(views)`` returns the operator of some indices along the projections' first axis.
    """

    @property
    def volume_shape(self) -> tuple[int, ...]:
        """The shape of the unknowns."""

    @property
    def projection_shape(self) -> tuple[int, ...]:
        """The shape of the data."""

    def forward(self, x: Any) -> Any:
        """Return ``A x`` for a float32 array of `volume_shape`."""

    def adjoint(self, y: Any) -> Any:
        """Return ``Aᵀ y`` for a float32 array of `projection_shape`."""


class Transposed:
    """An operator with its two directions swapped."""

    def __init__(self, A: Any) -> None:
        self.T, self.forward, self.adjoint = A, A.adjoint, A.forward
        self.volume_shape, self.projection_shape = A.projection_shape, A.volume_shape

    @property
    def xp(self) -> Any:
        """The array namespace."""
        return self.T.xp

    def __matmul__(self, y: Any) -> Any:
        return product(self, y)

    def __call__(self, y: Any, out: Any = None) -> Any:
        return self.forward(y) if out is None else self.forward(y, out)
