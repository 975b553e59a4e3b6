"""Speed through the public interface: NumPy in and out, compiled code warm."""

import dataclasses
import json
import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from skimage.io import imread

import tomogpu as tg
from benchmarks import peers
from benchmarks.problems import CONE, SLICES, blob, cone

ITERATIONS = 10
INNER = (slice(60, -60),) * 3


@pytest.mark.parametrize("name", SLICES)
def test_sirt(name, backend, compare):
    A = tg.Projector(SLICES[name], backend=backend)
    y = A.forward(blob(A.grid))
    name, share = f"SIRT iteration, {name}", 1.0
    if backend != "cuda":
        # ASTRA's CPU code takes a stack slice by slice, so two slices are timed and scaled up.
        part = y if y.ndim == 2 else y[:, :2]
        peer, share = peers.astra_slices("SIRT", A.geometry, part, ITERATIONS), part.size / y.size
    elif y.ndim == 2:
        peer = peers.astra_slices("SIRT_CUDA", A.geometry, y, ITERATIONS)
    else:
        peer = peers.AstraGpu(A).call("SIRT3D_CUDA", y, ITERATIONS)
    compare(name, lambda: tg.sirt(A, y, ITERATIONS), "ASTRA", peer, ITERATIONS, ITERATIONS * share, rounds=3)


@pytest.fixture(scope="module")
def rtk_agrees(backend):
    """Check a small cone beam against RTK, which also loads RTK's modules before they are timed."""
    A = tg.Projector(
        dataclasses.replace(CONE, detector_shape=(48, 48), pixel_size=8, center=None, center_row=None), backend=backend
    )
    rtk, x = peers.Rtk(A), blob(A.grid)
    y, inner = A.forward(x), (slice(12, -12),) * 3
    pairs = (
        (y, rtk.forward(x)),
        (A.adjoint(y)[inner], rtk.adjoint(y)[inner]),
        (tg.fbp(A, y)[inner], rtk.fdk(y)[inner]),
    )
    return [np.linalg.norm(ours - theirs) / np.linalg.norm(theirs) for ours, theirs in pairs]


def test_cone_beam_agrees_with_rtk(rtk_agrees, report):
    report("Cone beam, relative L2 difference from RTK: forward {:.1e}, adjoint {:.1e}, FDK {:.1e}".format(*rtk_agrees))
    assert max(rtk_agrees) < 0.01


@pytest.mark.skipif(not os.environ.get("TOMOGPU_DATA"), reason="set TOMOGPU_DATA to the folder of public scans")
@pytest.mark.filterwarnings("ignore:there is no flat field")
def test_a_measured_cone_beam_agrees_with_rtk(backend, report, tmp_path):
    folder = Path(os.environ["TOMOGPU_DATA"], "cylinder/frames")
    pose = {"source_axis": 30.87, "source_detector": 45.77, "pixel_size": 0.037026}
    ours = tg.reconstruct(folder, out=tmp_path / "x.npy", angles="0:-360", axis="horizontal", backend=backend, **pose)
    found = json.loads((tmp_path / "x.npy.json").read_text())["found"]
    counts = np.array([imread(folder / f"Projection{n}.png").T for n in range(120)])
    beam = tg.ConeBeam(np.deg2rad(-3 * np.arange(120)), counts.shape[1:], center=found["center"], **pose)
    theirs = peers.Rtk(tg.Projector(beam)).fdk(-np.log(counts / found["open_beam"]))[INNER]
    difference = np.linalg.norm(ours[INNER] - theirs) / np.linalg.norm(theirs)
    report(f"A measured cone beam, from its folder: relative L2 difference from RTK's FDK {difference:.1e}")
    assert difference < 0.03


@pytest.mark.parametrize("step", ["forward", "adjoint", "FDK"])
@pytest.mark.parametrize("beam", [cone(192, 120), CONE], ids=["192", "256"])
def test_cone(beam, step, backend, compare, request):
    A = tg.Projector(beam, backend=backend)
    x = blob(A.grid)
    ours, given, algorithm = {
        "forward": (A.forward, x, "FP3D_CUDA"),
        "adjoint": (A.adjoint, A.forward(x), "BP3D_CUDA"),
        "FDK": (partial(tg.fbp, A), A.forward(x), "FDK_CUDA"),
    }[step]
    if backend == "cuda":
        peer = "ASTRA", peers.AstraGpu(A).call(algorithm, given)
    else:
        request.getfixturevalue("rtk_agrees")
        peer = "RTK", partial(getattr(peers.Rtk(A), step.lower()), given)
    compare(f"Cone {step}, {len(x)}³, {len(beam.angles)} views", partial(ours, given), *peer, rounds=3)


@pytest.mark.parametrize("peer_name", ["scikit-image", "ASTRA", "Algotom"])
def test_fbp_of_a_slice(peer_name, backend, compare):
    from algotom.rec.reconstruction import fbp_reconstruction
    from skimage.transform import iradon

    A = tg.Projector(SLICES["parallel, 512², 360 views"], backend=backend)
    y, angles, gpu = A.forward(blob(A.grid)), A.geometry.angles, backend == "cuda"
    peer = {
        "scikit-image": partial(iradon, y.T, np.rad2deg(angles)),
        "ASTRA": peers.astra_slices("FBP_CUDA" if gpu else "FBP", A.geometry, y),
        "Algotom": partial(fbp_reconstruction, y, 255.5, angles, filter_name=None, apply_log=False, gpu=gpu),
    }[peer_name]
    compare("FBP, parallel, 512², 360 views", partial(tg.fbp, A, y), peer_name, peer)


@pytest.mark.parametrize("peer_name", ["Algotom", "our FBP"])
def test_dfi(peer_name, backend, compare):
    from algotom.rec.reconstruction import dfi_reconstruction

    A = tg.Projector(tg.ParallelBeam(np.arange(1500) * np.pi / 1500, 2048), backend=backend)
    y = tg.simulate.project_exactly(tg.simulate.shepp_logan(A.grid), A.geometry)
    algotom = partial(dfi_reconstruction, y, 1023.5, A.geometry.angles, apply_log=False)
    peer = algotom if peer_name == "Algotom" else partial(tg.fbp, A, y)
    compare("DFI, 2048², 1,500 views", partial(tg.dfi, A, y), peer_name, peer)


def test_the_phase_filter_is_algotom_s():
    from algotom.prep.filtering import fresnel_filter

    from tests.support.instruments import propagated_sphere

    intensity, seen = propagated_sphere(35, 192, 1.0, 20, 3e4, 4e-7, 2e-9)[0], []
    scan = tg.Scan(projections=np.array([intensity] * 2), geometry=tg.ParallelBeam([0, 1], (192, 192)), unit="um")
    settings = {"phase": 200, "energy": 20, "distance": 3e4, "flats": 1, "follow_beam": False, "size": 4}
    tg.reconstruct(scan, lambda A, y: seen.append(y.copy()) or A.T(y), backend="cpu", **settings)
    theirs = fresnel_filter(intensity, np.pi * 1.23984198e-3 / 20 * 3e4 * 200, dim=2, pad=0, apply_log=False)
    assert seen[0][0] == pytest.approx(-np.log(theirs), abs=1e-4)
