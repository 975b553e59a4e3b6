"""The emulated device's memory."""

import ctypes
import mmap

_libc = ctypes.CDLL(None)
_libc.posix_memalign.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_size_t]
_libc.free.argtypes = [ctypes.c_void_p]
_libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]

# Blocks this large are left untouched, so that they take no real memory until they are used.
_HUGE, _NO_RESERVE = 2**30, 0x4000


class Memory:
    """Blocks of their exact size, full of NaN when new."""

    def __init__(self):
        self.capacity = 2**36
        self._blocks, self._mapped = {}, {}

    @property
    def used(self):
        return sum(size for size, device in list(self._blocks.values()) if device is not None)

    def allocate(self, size, device):
        """Return an address, or None if the device is full. A device of None means pinned host memory."""
        if device is not None and self.used + size > self.capacity:
            return None
        address = ctypes.c_uint64()
        if size >= _HUGE:
            mapped = mmap.mmap(-1, size, mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | _NO_RESERVE)
            address.value = ctypes.addressof(ctypes.c_char.from_buffer(mapped))
            self._mapped[address.value] = mapped
        elif _libc.posix_memalign(ctypes.byref(address), 512, size):
            return None
        self.poison(address.value, size)
        self._blocks[address.value] = size, device
        return address.value

    def poison(self, address, size):
        if size < _HUGE:
            ctypes.memset(address, 0xFF, size)

    def forget(self, address):
        """Take a block off the books, and return its size."""
        return self._blocks.pop(address)[0]

    def release(self, address):
        if self._mapped.pop(address, None) is None:
            _libc.free(address)

    def device_of(self, address):
        """Return the device that holds an address, or None for the host."""
        for start, (size, device) in list(self._blocks.items()):
            if start <= address < start + size:
                return device
        return None

    def is_pinned(self, address):
        return any(start <= address < start + size and on is None for start, (size, on) in list(self._blocks.items()))

    def fill(self, address, value, size):
        dropped = 0
        if size >= _HUGE and not value and not address % mmap.PAGESIZE:
            dropped = size - size % mmap.PAGESIZE
            _libc.madvise(address, dropped, mmap.MADV_DONTNEED)  # dropped pages read as zeros
        ctypes.memset(address + dropped, value, size - dropped)
