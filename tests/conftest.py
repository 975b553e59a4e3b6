import importlib.util
import os
import re
from pathlib import Path

import pytest

from tests import emulator

SPARED = ("hdf5plugin", "imagecodecs", "zarr", "mrcfile", "olefile", "dask", "distributed")
SPARED += ("astra", "astropy", "hypothesis", "playwright", "starlette", "uvicorn", "DM_IO")
CUDA = pytest.param("cuda", marks=pytest.mark.cuda)


def pytest_configure():
    if device := emulator.start():  # before anything imports CuPy, as ASTRA does
        device.streams.defer = True


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if item.get_closest_marker("long_on_cuda") and item.get_closest_marker("cuda"):
            item.add_marker(pytest.mark.long)


def pytest_addoption(parser):
    parser.addoption("--bare", action="store_true", help="skip the tests that need a package which is missing")


def _skip_if_bare(config, report):
    """A machine with a GPU may have no network. Elsewhere, a missing package is a failure."""
    pattern = rf"(?m)^E +(?:ModuleNotFound|Import)Error: .*?\b({'|'.join(SPARED)})\b"
    if report.failed and config.option.bare and (found := re.search(pattern, str(report.longrepr))):
        report.outcome = "skipped"
        report.longrepr = report.nodeid.split("::")[0], 0, f"Skipped: it needs {found[1]}"
    return report


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report(collector):
    return _skip_if_bare(collector.config, (yield))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    return _skip_if_bare(item.config, (yield))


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
