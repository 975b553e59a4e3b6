"""A tiny prior, trained from a seed on brackets of 48² that are seen over 80°."""

import json
import pickle
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

import tomogpu as tg
from tests.support.files import run, saved
from tests.support.parts import LEVELS, bracket, bracket_scan

torch = pytest.importorskip("torch")
from tomogpu.discrete.learned import guidance  # noqa: E402
from tomogpu.torch import learn  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:the scan does not determine", "ignore:the labels do not explain")
SIZE, VIEWS = 48, 21
EXAMPLES = [bracket(seed, 2 * SIZE) for seed in range(12)]


def scanned(seed, **options):
    return bracket_scan(seed, SIZE, views=VIEWS, **options)


def quietly(function, *arguments, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return function(*arguments, **options)


@pytest.fixture(scope="module")
def prior():
    A, y, _ = scanned(100)
    return learn(A, LEVELS, EXAMPLES, y=y, steps=120)


def wrong(prior, seeds=range(200, 204), levels=LEVELS, **options):
    cases = (scanned(seed, **options) for seed in seeds)
    return np.mean([quietly(tg.segment, A, y, levels, prior=prior).labels != truth for A, y, truth in cases])


def test_it_beats_the_untrained_network_and_plain_segment(prior, monkeypatch):
    untrained = quietly(learn, scanned(0)[0], LEVELS, EXAMPLES, steps=0)
    assert (own := wrong(prior)) < 0.6 * wrong(None)
    assert prior.record["score"]["prior"] < prior.record["score"]["plain"] and not prior.record["score"]["seen"]
    monkeypatch.setattr(guidance, "_OVERFIT", np.inf)  # else plain segment would step in
    assert own < 0.3 * wrong(untrained, [200, 201])


@pytest.mark.long
def test_it_finds_the_levels(prior):
    assert wrong(prior, levels=3) < 0.7 * wrong(None, levels=3)


@pytest.mark.long
@pytest.mark.parametrize("start", [17, 140])
def test_the_arc_may_start_anywhere(prior, start):
    assert wrong(prior, start=start) < 0.9 * wrong(None, start=start)


def test_it_serves_a_stack_with_a_mask_and_confidence(prior):
    (A, *_), cases = scanned(0), [scanned(seed) for seed in (200, 200, 200)]
    y, truth = np.stack([case[1] for case in cases], axis=1), np.array([case[2] for case in cases])
    stack, mask = tg.Projector(replace(A.geometry, detector_shape=(3, SIZE))), np.ones(truth.shape, bool)
    mask[:, :4] = False
    found = tg.segment(stack, y, LEVELS, prior=prior, mask=mask, confidence=True)
    errors = found.labels != truth
    assert errors.mean() < 0.7 * np.mean(tg.segment(stack, y, LEVELS, mask=mask).labels != truth)
    assert 0.4 < (1 - found.confidence.mean()) / errors.mean() < 2.5 and errors[found.confidence > 0.95].mean() < 0.02


@pytest.mark.cuda
@pytest.mark.long
def test_it_learns_and_labels_on_the_device(prior):
    (A, y, _), (B, *_) = scanned(200), scanned(200, backend="cuda")
    assert (
        np.mean(tg.segment(B, y, LEVELS, 10, prior=prior).labels != tg.segment(A, y, LEVELS, 10, prior=prior).labels)
        < 0.01
    )
    small = tg.Projector(tg.FanBeam(np.linspace(0, 1, 5), 16, source_axis=60, source_detector=90), backend="cuda")
    before, after = (quietly(learn, small, 2, steps=steps).weights["first.weight"] for steps in (0, 2))
    assert 0 < np.abs(after - before).max() < 0.1


def test_an_object_that_is_unlike_the_examples_gets_plain_segment_s_labels(prior):
    A = scanned(0)[0]
    y = A(LEVELS[2 * (np.indices((SIZE, SIZE))[1] % 4 < 2) * (np.hypot(*A.grid.coordinates()) < 20)])
    with pytest.warns(UserWarning, match="unlike the examples"):
        found = tg.segment(A, y, LEVELS, prior=prior)
    np.testing.assert_array_equal(found.labels, tg.segment(A, y, LEVELS).labels)


def test_a_void_that_the_network_overlooks_is_kept_or_named(prior, monkeypatch):
    (A, y, sound), void = scanned(201, photons=1e5), np.zeros((SIZE, SIZE), bool)
    void[14:19, 22:24] = True
    answer = guidance.Labelling.answer
    blind = []
    monkeypatch.setattr(
        guidance.Labelling, "answer", lambda self: blind[0] if blind else blind.append(answer(self)) or blind[0]
    )
    tg.segment(A, y, LEVELS, prior=prior)
    y = y - A(LEVELS[sound] * void)
    assert sound[void].all() and (tg.segment(A, y, LEVELS, prior=prior).labels[void] == 0).any()
    monkeypatch.setattr(guidance.Guidance, "_joined", lambda self, refined: sound[None])
    with pytest.warns(UserWarning, match=r"a void, a crack or an inclusion near \(1[5-7], 2[23]\)"):
        tg.segment(A, y, LEVELS, prior=prior)


@pytest.mark.parametrize(
    ("beam", "levels", "difference"),
    [
        (
            tg.ParallelBeam(np.deg2rad(np.linspace(0, 60, VIEWS)), SIZE),
            3,
            "an arc of 80°, and this scan has an arc of 60°",
        ),
        (tg.ParallelBeam(np.deg2rad(np.linspace(0, 80, 41)), SIZE), 3, "21 views, and this scan has 41 views"),
        (tg.ParallelBeam(np.deg2rad(np.r_[0:20, 80]), SIZE), 3, "spaced in another way"),
        (tg.ParallelBeam(np.deg2rad(np.linspace(0, 80, VIEWS)), SIZE, pixel_size=2), 3, "pixels of 2 "),
        (tg.ParallelBeam(np.deg2rad(np.linspace(0, 80, VIEWS)), SIZE), 2, "3 materials, and levels has 2"),
        (tg.FanBeam([0, 1], SIZE, source_axis=99, source_detector=200), 3, "parallel beam, and this one is a fan"),
        (tg.ConeBeam([0, 1], (4, SIZE), source_axis=99, source_detector=200), 3, "as in a cone beam"),
    ],
)
def test_another_geometry_is_refused(prior, beam, levels, difference):
    with pytest.raises(ValueError, match=difference):
        tg.segment(A := tg.Projector(beam), np.ones(A.projection_shape), levels, prior=prior)


def test_more_noise_and_other_levels_are_warned_of(prior):
    with pytest.warns(UserWarning) as said:
        tg.segment(*scanned(200, photons=200)[:2], LEVELS, prior=prior)
        tg.segment(*scanned(200)[:2], [0, 0.9, 1], prior=prior)
    assert all(any(cause in str(one.message) for one in said) for cause in ("times the most noise", "in the ratios"))


class Trap:
    def __reduce__(self):
        return Path("sprung").touch, ()


def test_the_file_holds_arrays_and_json_and_runs_no_code(prior, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (A, y, _), _ = scanned(200), prior.save("a.prior")
    np.testing.assert_array_equal(*(tg.segment(A, y, LEVELS, prior=given).labels for given in (prior, "a.prior")))
    arrays = dict(np.load("a.prior", allow_pickle=False))
    record = json.loads(arrays["record"].tobytes())
    assert record["prior_version"] == 1 and record["trained_on"]["examples"] == 10

    def text(**changes):
        return np.frombuffer(json.dumps(record | changes).encode(), np.uint8)

    for changes, cause in [
        ({"first.bias": np.array([Trap()])}, "damaged"),
        ({"first.bias": np.zeros(3)}, "not those of its network"),
        ({"first.bias": arrays["first.bias"] * np.nan}, "NaN"),
        ({"record": text(prior_version=2)}, "a later tomogpu"),
        ({"record": text(width=10**9)}, "width must be"),
    ]:
        np.savez("b.npz", **arrays | changes)
        with pytest.raises(ValueError, match=cause):
            tg.segment(A, y, LEVELS, prior="b.npz")
    Path("c.prior").write_bytes(pickle.dumps(Trap()))
    with pytest.raises(ValueError, match="is not a prior"):
        tg.segment(A, y, LEVELS, prior="c.prior")
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("examples", "cause"),
    [
        ([], "no examples"),
        ([EXAMPLES[0] > 0], "only the values"),
        ([np.random.default_rng(0).random((SIZE, SIZE))], "must be label images"),
        ([2 - EXAMPLES[0]], "air must be their lowest"),
        ([EXAMPLES[0][:50]], "cannot span"),
        ([EXAMPLES[0] * 120 + np.diag(np.arange(2 * SIZE) % 5), EXAMPLES[0] > 0], "values are not the others"),
        (["a.png"], "not str"),
    ],
)
def test_bad_examples_are_refused(examples, cause):
    with pytest.raises(ValueError, match=cause):
        learn(scanned(0)[0], 3, examples)


@pytest.mark.long
def test_a_seed_repeats_the_training():
    A = tg.Projector(tg.ParallelBeam(np.linspace(0, 1, 6), 16))
    assert len({repr(quietly(learn, A, 2, outline="smooth", steps=3, seed=seed)) for seed in (1, 1, 2)}) == 2


@pytest.mark.long
def test_the_commands_learn_from_a_folder_and_use_the_file(prior, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (A, y, truth), _ = scanned(200), Path("examples").mkdir()
    beam = replace(A.geometry, detector_shape=(2, SIZE))
    saved(tg.Scan(projections=np.stack([y, y], axis=1) / 30, geometry=beam), Path("scan.h5"))
    prior.save("a.prior")
    label = [
        "reconstruct",
        "scan.h5",
        "--center",
        23.5,
        "--method",
        "segment",
        "--levels",
        "0,0.015,0.0333",
        "--prior",
        "a.prior",
    ]
    assert "Wrote" in run(*label, "-o", "examples/earlier.tif").output
    assert np.mean(tifffile.imread("examples/earlier.tif") != truth) < 1.3 * wrong(prior, [200])
    assert "this scan has 11 views" in run(*label, "--views", "::2", "-o", "b.tif").output
    assert run("reconstruct", "scan.h5", "--recipe", "examples/earlier.tif", "-o", "b.tif").exit_code == 0
    np.testing.assert_array_equal(tifffile.imread("b.tif"), tifffile.imread("examples/earlier.tif"))

    Image.fromarray(EXAMPLES[0] * 127).convert("RGB").save("examples/drawing.png")
    Image.fromarray(EXAMPLES[1] * 127).save("examples/lossy.jpg")
    tifffile.imwrite("examples/more.tif", np.array(EXAMPLES[2:7]) * 127)
    train = [
        "learn",
        "scan.h5",
        "--center",
        23.5,
        "--levels",
        3,
        "--examples",
        "examples",
        "--minutes",
        0.02,
        "--overwrite",
    ]
    assert "another input of this run" in run(*train, "-o", "examples/drawing.png").output
    done = run(*train, "-o", "b.prior")
    assert "with the prior" in done.output and "plain segment" in done.output
    assert json.loads(np.load("b.prior")["record"].tobytes())["trained_on"]["examples"] == 7


def test_without_pytorch_the_error_says_what_to_install():
    code = "import sys; sys.modules['torch'] = None; from tomogpu.cli import main; main()"
    done = subprocess.run(
        [sys.executable, "-c", code, "learn", "a.h5", "-o", "a", "--levels", "2"], capture_output=True, text=True
    )
    assert done.returncode == 1 and "pip install torch" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.long
def test_a_stack_with_a_prior_goes_by_slabs_even_if_blocks_are_offered(prior, tmp_path, caplog):
    A, y, truth = scanned(200)
    beam = replace(A.geometry, detector_shape=(40, SIZE))
    scan = tg.Scan(projections=np.stack([y] * 40, axis=1), geometry=beam, logged=True)
    options = {"levels": LEVELS, "iterations": 10, "prior": prior, "memory": "9MB", "scratch": tmp_path}
    with caplog.at_level("INFO", "tomogpu"):
        found = quietly(tg.reconstruct, scan, "segment", tmp_path / "a.npy", **options)
    assert "in slabs" in caplog.text and np.mean(np.asarray(found.labels) != truth) < 0.7 * wrong(None, [200])
