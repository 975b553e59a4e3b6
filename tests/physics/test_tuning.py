"""Each constant and each phase of `segment` earns its place: without it, some group of scans comes out worse.

Those that decide on a warning or shape a correction are held by the tests of that warning or correction,
and those that keep fine structures by `test_fine_structures`. Without the rough passes, nothing works.
"""

import importlib
from functools import cache

import numpy as np
import pytest

import tomogpu as tg
from tests.support.cases import helsinki, public_phantom
from tests.support.trials import losses
from tomogpu.discrete.anneal import Annealing
from tomogpu.discrete.search import Search
from tomogpu.physics import rivals, tuning
from tomogpu.physics.materials import Materials

pytestmark = pytest.mark.long

# The value that switches a constant off, the group that then suffers, and what it loses
CONSTANTS = {
    "EDGE": (0, "pins", "labels"),
    "HAZE_WIDTH": (1e-3, "hazy castings", "levels"),
    "EVIDENT": (0, "given short arcs", "labels"),
    "ROBUST": (1e6, "struck castings", "levels"),
    "WIDTH_SPREAD": (np.inf, "pins", "levels"),
    "STRENGTH": (0, "cores", "labels"),
    "ROUNDS": (1, "pins", "levels"),
    "ROUND_PASSES": (0, "pins", "levels"),
    "FACE": (0, "grey objects", "levels"),
    "TRUSTED": (np.inf, "given short arcs", "labels"),
    "FAINT": (0, "small discs", "levels"),
    "SMALL_BOX": (0, "small discs", "levels"),
    "SEARCH_PASSES": (1, "given short arcs", "labels"),
    "VOLUME_SEARCH_PASSES": (0, "stacks of short arcs", "labels"),
    "SEARCH_STRENGTH": (0, "given short arcs", "labels"),
    "REFINING_STRENGTH": (0, "noisy discs", "levels"),
    "VOLUME_REFINING_STRENGTH": (0, "grey volumes", "labels"),
    "RELIEF": (0, "short arcs of a tube", "labels"),
    "RADIUS": (0, "large noisy discs", "labels"),
    "LEEWAY": (1e6, "cores", "levels"),
    "CALM_LEEWAY": (0, "assemblies", "labels"),
    "WIDE_STEP": (1, "short arcs", "labels"),
    "NARROW_STEPS": ((), "short arcs of a tube", "labels"),
    "DRAWS": (2, "large noisy discs", "surprise"),
    "SHAKE": (0, "large noisy discs", "surprise"),
    "SHAKE_RADIUS": (0, "large noisy discs", "surprise"),
    "CALM_RELIEF": (0, "given short arcs", "surprise"),
    "FLAW_TRUST": (1, "given short arcs", "surprise"),
}
# Where a phase lives, its name, what stands in for it, the group that then suffers, and what it loses
PHASES = {
    "noise": (importlib.import_module("tomogpu.discrete.segment"), "photon_weights", lambda _: None, "pins", "labels"),
    "materials": (Materials, "settled", lambda _, start: start, "pins", "levels"),
    "exchanges": (rivals, "exchanges", lambda *_: [], "grey objects", "levels"),
    "search": (Search, "run", lambda _, start: start, "given short arcs", "labels"),
    "density": (Search, "densest", lambda _, first: first, "short arcs", "labels"),
    "response": (Annealing, "_calibrate", lambda *_: None, "short arcs of a tube", "labels"),
}
# Those that only a measured scan needs: the value, the disc, where its 30° start, and the outline
MEASURED = {
    "SOFTNESS_SPREAD": (np.inf, "tb", 0, None),
    "SHARPNESS": (1, "tb", 0, None),
    "BOUND_RELIEF": (0, "05b", 120, "smooth"),
}
as_tuned = cache(losses)


def check_loss(patch, group, loss):
    before = as_tuned(group, confidence=loss == "surprise")[loss]
    patch()
    assert losses(group, confidence=loss == "surprise")[loss] > 1.04 * before


@pytest.mark.parametrize("name", CONSTANTS)
def test_a_constant(name, monkeypatch):
    off, group, loss = CONSTANTS[name]
    check_loss(lambda: monkeypatch.setattr(tuning, name, off), group, loss)


@pytest.mark.parametrize("name", PHASES)
def test_a_phase(name, monkeypatch):
    *patch, group, loss = PHASES[name]
    check_loss(lambda: monkeypatch.setattr(*patch), group, loss)


@pytest.mark.filterwarnings("ignore:the scan does not determine")
@pytest.mark.parametrize("name", MEASURED)
def test_a_constant_for_measured_scans(name, data, monkeypatch):
    off, disc, start, outline = MEASURED[name]
    A, y, truth = helsinki(data, disc, 30, start)
    before = np.mean(tg.segment(A, y, 2, outline=outline).labels != truth)
    monkeypatch.setattr(tuning, name, off)
    assert np.mean(tg.segment(A, y, 2, outline=outline).labels != truth) > 1.1 * before


@pytest.mark.filterwarnings("ignore:the scan does not determine")
def test_the_attraction(data, monkeypatch):
    A, truth, y = public_phantom(data, "alien")
    y = tg.simulate.poisson_noise(y, 1000, scale=y.max())
    before = tg.metrics.misclassified(tg.segment(A, y, np.unique(truth)).image, truth)
    monkeypatch.setattr(tuning, "ATTRACTION", 0)
    assert tg.metrics.misclassified(tg.segment(A, y, np.unique(truth)).image, truth) > 1.04 * before
