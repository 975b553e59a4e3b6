"""Agreement with the packages of the extra `peers`, where they are installed."""

import json

import numpy as np
import pytest
from skimage.io import imread

import tomogpu as tg
from benchmarks.peers import rtk
from benchmarks.problems import usual
from benchmarks.tasks import Task
from benchmarks.truth import Truth
from tests.support.cases import error
from tests.support.instruments import propagated_sphere

pytestmark = pytest.mark.long


def by_rtk(kind, A, given):
    pytest.importorskip("itk")
    call = rtk.call_for(kind, A.geometry, A.grid, given)
    return call.as_ours(call.run())


@pytest.mark.parametrize("kind", ["forward", "adjoint", "fbp"])
def test_a_cone_is_rtk_s(kind):
    task = Task(kind, problem := usual("cone", 48), "cpu")
    A, given = tg.Projector(problem.beam), task.given(Truth(problem))
    inner = np.s_[:, 12:-12, 12:-12] if kind == "forward" else np.s_[12:-12, 12:-12, 12:-12]
    assert error(task.method(A, given)[inner], by_rtk(kind, A, given)[inner]) < 1e-3


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_measured_cone_is_rtk_s(data, tmp_path):
    pytest.importorskip("itk")
    folder = data / "cylinder/frames"
    pose = {"source_axis": 30.87, "source_detector": 45.77, "pixel_size": 0.037026}
    ours = tg.reconstruct(folder, out=tmp_path / "x.npy", angles="0:-360", axis="horizontal", **pose)
    found = json.loads((tmp_path / "x.npy.json").read_text())["found"]
    counts = np.array([imread(folder / f"Projection{n}.png").T for n in range(120)])
    beam = tg.ConeBeam(np.deg2rad(-3 * np.arange(120)), counts.shape[1:], center=found["center"], **pose)
    theirs = by_rtk("fbp", tg.Projector(beam), -np.log(counts / found["open_beam"]))
    inner = (slice(60, -60),) * 3
    assert np.linalg.norm(ours[inner] - theirs[inner]) < 0.03 * np.linalg.norm(theirs[inner])


def test_the_phase_filter_is_algotom_s():
    fresnel_filter = pytest.importorskip("algotom.prep.filtering").fresnel_filter
    intensity, seen = propagated_sphere(35, 192, 1.0, 20, 3e4, 4e-7, 2e-9)[0], []
    scan = tg.Scan(projections=np.array([intensity] * 2), geometry=tg.ParallelBeam([0, 1], (192, 192)), unit="um")
    settings = {"phase": 200, "energy": 20, "distance": 3e4, "flats": 1, "follow_beam": False, "size": 4}
    tg.reconstruct(scan, lambda A, y: seen.append(y.copy()) or A.T(y), **settings)
    theirs = fresnel_filter(intensity, np.pi * 1.23984198e-3 / 20 * 3e4 * 200, dim=2, pad=0, apply_log=False)
    assert seen[0][0] == pytest.approx(-np.log(theirs), abs=1e-4)
