"""The simulated tube, against tabulated attenuations and the laws that it must follow."""

import numpy as np
import pytest

import tomogpu as tg
from tests.support.files import run
from tomogpu.simulate import Tube
from tomogpu.simulate.materials import attenuation

STEPS = np.linspace(0, 20, 41)[None]


def test_between_the_table_s_energies():
    # Per mm, from tables that were made for other energies.
    known = {("Al", 24): 0.555, ("water", 12): 0.313, ("Fe", 66): 0.743, ("Cu", 130): 0.249, ("Ti", 45): 0.724}
    for (material, energy), value in known.items():
        assert attenuation(material, np.array([energy])) == pytest.approx(value, rel=0.015)


def test_a_thin_layer_reads_its_attenuation_and_a_thick_one_less():
    tube = Tube(120, {"Al": 1})
    thin = tube.measure({"Fe": [[1e-4]], "water": [[1e-2]]})
    assert thin == pytest.approx(1e-4 * tube.attenuation("Fe") + 1e-2 * tube.attenuation("water"), rel=2e-3)
    slopes = np.diff(tube.measure({"Fe": STEPS})[0]) / 0.5
    assert (np.diff(slopes) < 0).all()
    assert attenuation("Fe", np.array([120])) < slopes[-1] < attenuation("Fe", np.array([90]))


def test_a_filter_hardens_the_beam_as_the_object_would():
    bare = Tube(160).measure({"Cu": np.full_like(STEPS, 0.5), "Al": STEPS})
    assert Tube(160, {"Cu": 0.5}).measure({"Al": STEPS}) == pytest.approx(bare - bare[0, 0], abs=1e-5)


def test_photons_count_by_their_energy():
    y = Tube(120).measure({"Al": np.zeros((200, 200))}, 1e4)
    assert np.exp(-y).mean() == pytest.approx(1, abs=3e-4)
    assert 1.05 < y.var() * 1e4 < 1.35  # the spread of the energies adds to Poisson's noise
    assert Tube(120).measure({"Fe": [[500.0]]}, 1e4) == pytest.approx(np.log(2e4))


def test_scatter_lights_a_shadow_and_a_spot_blurs_its_edge():
    wall = np.full((1, 8, 64), 500.0)
    assert Tube(80).measure({"Fe": wall}, scatter=0.02) == pytest.approx(-np.log(0.02))
    wall[..., :32] = 0
    spread = -np.diff(np.exp(-Tube(80).measure({"Fe": wall}, blur=1.5)[0, 4]))
    assert np.sqrt(spread @ (np.arange(63) - 31) ** 2) == pytest.approx(1.5, rel=0.01)


@pytest.mark.parametrize(
    ("work", "cause"),
    [
        (lambda: Tube(5), "kv"),
        (lambda: Tube(80, {"lead": 1}), "lead"),
        (lambda: Tube(80, ("Al", 1)), "dictionary"),
        (lambda: Tube(80).measure({}), "one shape"),
        (lambda: Tube(80).measure({"Al": STEPS, "Fe": STEPS.T}), "one shape"),
        (lambda: Tube(80).measure({"Al": STEPS - 3}), "lengths"),
    ],
)
def test_bad_input(work, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        work()


@pytest.mark.parametrize("beam", ["parallel", "cone"])
def test_the_command(beam, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = f"simulate -o s.h5 --truth t.npy --overwrite --phantom grains --beam {beam} --size 48 --rows 4 --kv 100"
    assert "list as many --materials" in run(*words.split(), "--materials", "Al").stderr
    ratios = []
    for voxel in (0.001, 0.5):
        said = run(*words.split(), "--filter", "Al:1,Al:1", "--materials", "Al,nylon", "--voxel-size", voxel).stdout
        ratios.append(tg.reconstruct("s.h5")[1:3].sum() / np.load("t.npy")[1:3].sum())
    assert f"{Tube(100, {'Al': 2}).attenuation('Al'):.4g}"[:-1] in said
    assert ratios[0] == pytest.approx(1, abs=0.1) and ratios[1] < 0.9 * ratios[0]
