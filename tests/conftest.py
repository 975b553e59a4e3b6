import os
from pathlib import Path

import pytest


@pytest.fixture(params=["numpy", "cpu"])
def backend(request):
    """Every backend."""
    return request.param


@pytest.fixture(params=["cpu"])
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
