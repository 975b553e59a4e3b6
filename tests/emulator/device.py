"""The CUDA runtime and driver functions that CuPy calls. Each method is named after the one it replaces."""

import ctypes
import itertools
import math
import os
import sys
import threading
from dataclasses import dataclass, field

from tests.emulator import fft, native
from tests.emulator.memory import Memory
from tests.emulator.streams import Streams

_OUT_OF_MEMORY, _NOT_READY, _NOT_SUPPORTED = 2, 600, 801
_DRIVER_ERROR = b"the emulated device refused a call; see standard error"
_MAX_GRID, _MAX_BLOCK = (2**31 - 1, 65535, 65535), (1024, 1024, 64)
# cudaDeviceAttr: threads per block, shared memory, warp size, multiprocessors, and compute capability 7.5.
_ATTRIBUTES = {1: 1024, 8: 49152, 10: 32, 16: 4, 75: 7, 76: 5}


def _put(kind, address, value):
    kind.from_address(address).value = value


def _int(value):
    """Arguments arrive as whole registers, of which an int fills only the lower half."""
    return value & 0xFFFFFFFF


@dataclass
class Log:
    """What the device has done."""

    uploads: list = field(default_factory=list)
    downloads: list = field(default_factory=list)
    """The bytes of each transfer."""
    launches: list = field(default_factory=list)
    """(kernel, device, stream) of each launch."""
    queue: list = field(default_factory=list)
    """(what, its kernel or "pinned", stream) of each launch, upload, download and wait of the host, in their order."""
    allocations: list = field(default_factory=list)
    """The bytes of each."""
    sectors: dict = field(default_factory=dict)
    """For each kernel that is entered here, the most sectors of 32 bytes that one store of a warp has touched."""


class Device:
    """Two emulated GPUs that share one memory. Creating it hooks CuPy, which must not be imported yet."""

    def __init__(self):
        assert "cupy" not in sys.modules, "the emulated device must start before CuPy is imported"
        self.memory, self.log, self.streams = Memory(), Log(), Streams()
        self.last_blocks = None
        """If set, only this many blocks at the end of each axis of a grid run, for huge arrays."""
        self.errors = []
        """Why calls failed. CuPy sees only an error code."""
        self._modules, self._functions, self._handles = [None], [None], itertools.count(16, 16)
        self._thread, self._callbacks, self._made_on = threading.local(), [], {}
        native.CACHE.mkdir(mode=0o700, exist_ok=True)
        os.environ.update(CUPY_COMPILE_WITH_PTX="1", CUPY_CACHE_DIR=str(native.CACHE))
        as_installed = bool(os.environ.get("TOMOGPU_EMULATOR_POOL"))
        os.environ.update({} if as_installed else {"CUPY_ACCELERATORS": ""})
        self._hook()

        import cupy

        fft.substitute(cupy, self.streams)
        cupy.random = None  # its generators would return garbage
        if as_installed:
            # CUB's reductions of whole arrays are machine code. Those that CuPy compiles itself stay on.
            cupy._core.set_routine_accelerators([])
        else:
            # Without the pool, every array is new memory: poisoned, and of its exact size.
            cupy.cuda.set_allocator(self._allocator(cupy))

    @staticmethod
    def _allocator(cupy):
        def allocate(size):
            try:
                return cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)
            except cupy.cuda.runtime.CUDARuntimeError as error:
                if error.status != _OUT_OF_MEMORY:
                    raise
                raise cupy.cuda.memory.OutOfMemoryError(size, 0) from None  # as the pool would

        return allocate

    def _hook(self):
        from cuda.bindings import cydriver, cyruntime

        get_name = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
        new = ctypes.PYFUNCTYPE(ctypes.py_object, *[ctypes.c_void_p] * 3)(("PyCapsule_New", ctypes.pythonapi))
        for table in (cyruntime.__pyx_capi__, cydriver.__pyx_capi__):
            for name, capsule in list(table.items()):
                if name.startswith("cudaGetError"):  # these need no driver
                    continue
                signature = ctypes.string_at(get_name(capsule)).decode()
                count = 0 if signature.endswith("(void)") else signature.count(",") + 1
                callback = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_uint64] * count)(self._dispatcher(name))
                table[name] = new(ctypes.cast(callback, ctypes.c_void_p), get_name(capsule), None)
                self._callbacks += [callback, capsule]
        # CuPy frees memory while the interpreter shuts down, so the callbacks must outlive everything.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))

    def _dispatcher(self, name):
        def call(*arguments, exiting=sys.is_finalizing):
            if exiting():  # this module's names may be gone already
                return 0
            try:
                if not hasattr(self, name):
                    raise NotImplementedError("it is not emulated")
                return getattr(self, name)(*arguments) or 0
            except Exception as error:
                self.errors.append(f"{name}: {error}")
                print(f"emulated device: {name}: {error!r}", file=sys.stderr)
                return _NOT_SUPPORTED

        return call

    def cuGetErrorName(self, status, out):
        _put(ctypes.c_char_p, out, _DRIVER_ERROR)

    cuGetErrorString = cuGetErrorName

    # Devices

    @property
    def current(self):
        return getattr(self._thread, "device", 0)

    def cudaGetDeviceCount(self, out):
        _put(ctypes.c_int, out, 2)

    def cudaGetDevice(self, out):
        _put(ctypes.c_int, out, self.current)

    def cudaSetDevice(self, device):
        self._thread.device = _int(device)

    def cudaDeviceGetAttribute(self, out, attribute, device):
        _put(ctypes.c_int, out, _ATTRIBUTES[_int(attribute)])

    def cudaGetDeviceProperties(self, out, device):
        ctypes.memset(out, 0, 1032)  # CUDA 12's cudaDeviceProp: the name comes first, the warp size at 308
        ctypes.memmove(out, b"emulated device", 15)
        _put(ctypes.c_int, out + 308, 32)

    def cudaDriverGetVersion(self, out):
        _put(ctypes.c_int, out, 12090)

    cudaRuntimeGetVersion = cudaDriverGetVersion

    # Memory

    def _allocate(self, out, size, device):
        address = self.memory.allocate(size, device)
        return _OUT_OF_MEMORY if address is None else _put(ctypes.c_uint64, out, address)

    def cudaMalloc(self, out, size):
        self.log.allocations.append(size)
        status = self._allocate(out, size, self.current)
        self._made_on[ctypes.c_uint64.from_address(out).value] = sys.modules["cupy"].cuda.get_current_stream().ptr
        return status

    def cudaHostAlloc(self, out, size, flags):
        return self._allocate(out, size, None)

    def cudaFree(self, address):
        """As in CuPy's pool, the memory may be used again at once by the stream that it was made on."""
        if address:
            size = self.memory.forget(address)
            self.streams.add(self._made_on.pop(address, 0), lambda: self.memory.poison(address, size))
            self.streams.after_all(lambda: self.memory.release(address))

    cudaFreeHost = cudaFree

    def cudaMemGetInfo(self, free, total):
        _put(ctypes.c_uint64, free, self.memory.capacity - self.memory.used)
        _put(ctypes.c_uint64, total, self.memory.capacity)

    def cudaPointerGetAttributes(self, out, address):
        device = self.memory.device_of(address)
        fields = (0, 0, 0, 0) if device is None else (2, device, address, 0)
        for kind, offset, value in zip([ctypes.c_int] * 2 + [ctypes.c_uint64] * 2, (0, 4, 8, 16), fields, strict=True):
            _put(kind, out + offset, value)

    def cudaMemcpy(self, target, source, size, kind=0, stream=0):
        to_host, from_host = (self.memory.device_of(address) is None for address in (target, source))
        if to_host != from_host:
            (self.log.downloads if to_host else self.log.uploads).append(size)
            pinned = "pinned" * self.memory.is_pinned(target if to_host else source)
            self.log.queue.append(("download" if to_host else "upload", pinned, stream))
        if from_host and not self.memory.is_pinned(source) and stream and self.streams.defer:
            source = ctypes.string_at(source, size)  # the driver stages pageable memory before it returns
        self.streams.add(stream, lambda: ctypes.memmove(target, source, size))
        if to_host and not self.memory.is_pinned(target):
            self.streams.finish(stream)

    cudaMemcpyAsync = cudaMemcpy

    def cudaMemset(self, address, value, size, stream=0):
        self.streams.add(stream, lambda: self.memory.fill(address, value & 0xFF, size))

    cudaMemsetAsync = cudaMemset

    # Streams and events

    def _new_handle(self, out, *_):
        _put(ctypes.c_uint64, out, next(self._handles))

    cudaStreamCreate = cudaEventCreateWithFlags = _new_handle

    def cudaStreamCreateWithFlags(self, out, flags, *_):
        self._new_handle(out)
        self.streams.create(ctypes.c_uint64.from_address(out).value, non_blocking=flags & 1)

    cudaStreamCreateWithPriority = cudaStreamCreateWithFlags

    def cudaStreamSynchronize(self, stream):
        self.log.queue.append(("wait", "", stream))
        self.streams.finish(stream)

    def cudaStreamDestroy(self, stream):
        self.streams.finish(stream)

    def cudaDeviceSynchronize(self):
        self.streams.finish_all()

    def cudaEventRecord(self, event, stream):
        self.streams.record(event, stream)

    def cudaStreamWaitEvent(self, stream, event, flags):
        self.streams.add(stream, self.streams.waiter(event))

    def cudaEventSynchronize(self, event):
        self.streams.waiter(event)()

    def cudaEventQuery(self, event):
        return 0 if self.streams.reached(event) else _NOT_READY

    def cudaEventDestroy(self, event):
        self.streams.destroy(event)

    def _nothing(self, *_):
        pass

    cudaGetLastError = cuModuleUnload = _nothing

    def cudaStreamIsCapturing(self, stream, out):
        _put(ctypes.c_int, out, 0)

    # Kernels

    def cuModuleLoadData(self, out, image):
        self._modules.append((native.Library(ctypes.string_at(image).decode()), self.current))
        _put(ctypes.c_uint64, out, len(self._modules) - 1)

    def cuModuleGetFunction(self, out, module, name):
        self._functions.append((*self._modules[module], ctypes.string_at(name).decode()))
        _put(ctypes.c_uint64, out, len(self._functions) - 1)

    def cuLaunchKernel(self, function, *rest):
        library, device, name = self._functions[function]
        grid, block, (_, stream, arguments, _) = (list(map(_int, rest[:3])), list(map(_int, rest[3:6])), rest[6:])
        fits = all(0 < n <= limit for n, limit in zip(grid + block, _MAX_GRID + _MAX_BLOCK, strict=True))
        if not fits or math.prod(block) > library.module.max_threads[name]:
            raise ValueError(f"{name} exceeds the launch limits with {grid} blocks of {block} threads")
        if device != self.current:
            raise ValueError(f"{name} was loaded on device {device}, but launched on {self.current}")
        self.log.launches.append((name, device, stream))
        self.log.queue.append(("launch", name, stream))
        first = [max(n - (self.last_blocks or n), 0) for n in grid]
        values, sectors = library.copied(name, arguments), self.log.sectors

        def run():
            most = library.run(name, grid + block + first, values, name in sectors)
            if name in sectors:
                sectors[name] = max(sectors[name], most)

        self.streams.add(stream, run)
