"""Whatever a file holds, it gives a scan or our own error of one line."""

import struct
import subprocess
import sys
import warnings

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile
from skimage.io import imsave

import tomogpu as tg
from tests.support.discs import exchange, frames, nxtomo

SMALL = np.arange(6 * 4 * 8, dtype=np.uint16).reshape(6, 4, 8) + 100
LOGS = {
    "a.log": "[System]\nScanner=x\nFilename Prefix=a\nNumber of Files=6\nNumber of Rows=4\nNumber of Columns=8\n"
    "Rotation Step (deg)=60\nObject to Source (mm)=40.5\nCamera to Source (mm)=200\nCamera Pixel Size (um)=9\n"
    "Camera binning=2x2\nOptical Axis (line)=2\nPostalignment=0.5\nReference Intensity=58000\n",
    "a.xtekct": "[XTekCT]\nName=a\nProjections=6\nDetectorPixelsX=8\nDetectorPixelsY=4\nDetectorPixelSizeX=0.2\n"
    "SrcToObject=70\nSrcToDetector=1100.5\nAngularStep=60\nInitialAngle=5\nWhiteLevel=60000\nDetectorOffsetY=0.1\n",
    "a.pca": "[Geometry]\nFDD=800\nFOD=97.3\nVoxelSizeX=0.02\nVoxelSizeY=0.02\ncx=3.5\ncy=1.5\n[CT]\nNumberImages=6\n"
    "RotationSector=360\n[Image]\nDimX=8\nDimY=4\nFreeRay=3931\n[Detector]\nBinning=0\n",
}
WORDS = b"0", b"-1", b"1e308", b"1e-320", b"nan", b"99999999999", b"", b"\n", b"=", b"\xff\xff\xff\x7f", b"\0\0\0\0"


def sample(path):
    if path.name in LOGS:
        frames("a{:04}.tif", SMALL, path.parent)
        path.write_text(LOGS[path.name])
    elif path.suffix in (".mrc", ".tlt"):
        mrcfile.write(path.with_suffix(".mrc"), SMALL)
        path.with_suffix(".tlt").write_text("n,angle (deg)\n" + "".join(f"{n},{20.5 * n}\n" for n in range(6)))
        return path.with_suffix(".mrc")
    else:
        writers = {".npy": np.save, ".mat": lambda p, y: scipy.io.savemat(p, {"y": y, "theta": np.arange(6.0)})}
        writers |= {".png": lambda p, y: imsave(p, y[0], check_contrast=False)}
        writers.get(path.suffix, lambda p, y: tifffile.imwrite(p, y, imagej=True))(path, SMALL)
    return path


def fuzz(path, opened, rounds):
    random, whole, outcomes = np.random.default_rng(len(path.name)), path.read_bytes(), set()
    for _ in range(rounds):
        raw = bytearray(whole)
        for _ in range(random.integers(1, 4)):
            at = int(len(raw) * random.random() ** (3 if len(raw) > 1000 else 1))  # headers come first
            word = WORDS[random.integers(len(WORDS))] if random.random() < 0.6 else random.bytes(random.integers(1, 5))
            raw[at : at + (len(word) if random.random() < 0.8 else random.integers(40))] = word
        path.write_bytes(raw)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                scan = tg.load(opened)
                assert np.asarray(scan.projections[:2]).shape[1:] == scan.projections.shape[1:]
                outcomes.add("scan")
            except ValueError as error:
                assert str(error).startswith(f"cannot read {opened}")
                assert len(str(error).splitlines()) == 1
                outcomes.add("error")
    assert outcomes == {"scan", "error"}


@pytest.mark.parametrize("name", [*LOGS, "a.mrc", "a.tlt", "a.npy", "a.tif", "a.png"])
def test_damaged_bytes(name, tmp_path):
    opened = sample(path := tmp_path / name)
    fuzz(path, opened, 300)


def test_a_damaged_zeiss_file(data, tmp_path):
    (path := tmp_path / "a.txrm").write_bytes((data / "zeiss/chip.txrm").read_bytes())
    fuzz(path, path, 60)


@pytest.mark.parametrize("write", [exchange, nxtomo])
def test_odd_items_in_hdf5(write, tmp_path):
    random = np.random.default_rng(0)
    odd = (
        "text",
        np.nan,
        np.zeros(0),
        np.ones((2, 2)),
        h5py.SoftLink("/nowhere"),
        h5py.Empty("f"),
        np.array([b"a", b"b"]),
    )
    for _ in range(80):
        with h5py.File(path := write(tmp_path / "a.h5"), "r+") as file:
            file.visit((names := []).append)
            name, value = random.choice(names), odd[random.integers(len(odd))]
            if random.random() < 0.4 and not isinstance(value, h5py.SoftLink):
                file[name].attrs[random.choice(["units", "axes"])] = value
            else:
                del file[name]
                file[name] = value
        try:
            assert tg.load(path).projections[0].shape == tg.load(path).projections.shape[1:]
        except ValueError as error:
            assert str(error).startswith(f"cannot read {path}")


def test_absurd_headers_are_refused_under_a_cap_on_memory(tmp_path):
    for name, at, claim in (
        ("a.mrc", 0, struct.pack("<3i", *[2**30] * 3)),
        ("a.png", 16, struct.pack(">2I", 9**9, 9**9)),
    ):
        with sample(tmp_path / name).open("r+b") as file:
            file.seek(at)
            file.write(claim)
    with h5py.File(exchange(tmp_path / "a.h5", data=None), "r+") as file:
        file.create_dataset("exchange/data", (2**34, 8, 64), "u2", chunks=(1, 8, 64))[0] = 1
    script = """if 1:
        import resource, sys, h5py, hdf5plugin, imagecodecs, mrcfile, psutil, tomogpu
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**28,) * 2)
        for name in ("a.mrc", "a.png", "a.h5"):
            try:
                tomogpu.load(name)
            except ValueError as error:
                print(error)"""
    lines = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout
    assert ["beyond the limit" in line for line in lines.splitlines()] == [True] * 3
