"""PyTorch, and the passing of arrays between it and a backend."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from tomogpu.backends import Array, Backend

try:
    import torch
except ImportError as error:
    raise ImportError(
        "this needs PyTorch, which tomogpu does not bring; install it with `pip install torch`"
    ) from error

__all__ = ["Device", "torch", "torch_threads"]


@contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """Have PyTorch use so many threads. On work this small, more gain little, and stall if the cores are shared."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Device:
    """Where the network runs: on the backend's GPU if PyTorch can use that, and else on the CPU."""

    def __init__(self, backend: Backend) -> None:
        self.backend, self.shared = backend, backend.xp is not np and torch.cuda.is_available()
        self.name = f"cuda:{backend.xp.cuda.Device().id}" if self.shared else "cpu"

    def tensor(self, array: Array) -> torch.Tensor:
        """Return an array of the host or of the backend as a tensor. The two may share their memory."""
        if isinstance(array, np.ndarray):
            return torch.from_numpy(np.asarray(array, np.float32, order="C")).to(self.name)
        return torch.from_dlpack(array) if self.shared else self.tensor(self.backend.to_host(array))

    def array(self, tensor: torch.Tensor) -> Array:
        """Return a tensor as an array of the backend, likewise."""
        tensor = tensor.detach().contiguous()
        return self.backend.xp.from_dlpack(tensor) if self.shared else self.backend.asarray(tensor.numpy())
