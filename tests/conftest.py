import importlib.util
import os
from pathlib import Path

import pytest

from tests import emulator

CUDA = pytest.param("cuda", marks=pytest.mark.cuda)


def pytest_configure():
    if device := emulator.start():  # before anything imports CuPy, as ASTRA does
        device.streams.defer = True


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("long_on_cuda") and item.get_closest_marker("cuda"):
            item.add_marker(pytest.mark.long)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not importlib.util.find_spec("cupy") and not os.environ.get("CI"):
        pytest.skip("CuPy is not installed; the dev extra brings it on Linux")


@pytest.fixture
def device():
    """The emulated device, with an empty log. A test that looks inside it cannot use a real GPU."""
    device = emulator.start()
    if device is None:
        pytest.skip("a real GPU is in use")
    device.log, capacity = type(device.log)(), device.memory.capacity
    yield device
    device.memory.capacity, device.last_blocks = capacity, None


@pytest.fixture(params=["numpy", "cpu", CUDA])
def backend(request):
    """Every backend."""
    return request.param


@pytest.fixture(params=["cpu", CUDA])
def fast_backend(request):
    """The tuned backends, for problems too large for the reference."""
    return request.param


@pytest.fixture(autouse=True)
def _default_to_cpu(monkeypatch):
    monkeypatch.setenv("TOMOGPU_BACKEND", "cpu")


@pytest.fixture
def data():
    """The folder of public scans."""
    if not os.environ.get("TOMOGPU_DATA"):
        pytest.skip("set TOMOGPU_DATA to the folder of public scans")
    return Path(os.environ["TOMOGPU_DATA"]).absolute()
