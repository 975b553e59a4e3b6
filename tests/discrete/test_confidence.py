"""The confidence in labels, the warning, and the file that a run writes."""

import warnings

import numpy as np
import pytest
from click.testing import CliRunner

import tomogpu as tg
from tests.support.cases import dense, error, helsinki, noise, turn
from tests.support.objects import random_scan
from tests.support.tube_parts import part
from tomogpu.cli import main
from tomogpu.discrete.data_step import Copies, DataStep
from tomogpu.io import volumes
from tomogpu.operators.checked import binding_of
from tomogpu.simulate import phantom, poisson_noise, project_finely

OPEN = "does not determine the labels"


def check(found, truth, least_sure, most_wrong=0.02):
    wrong, sure = found.labels != truth, found.confidence > 0.95
    assert found.confidence.dtype == np.float32
    assert found.confidence.shape == truth.shape
    assert sure.mean() > least_sure
    assert wrong[sure].mean() < most_wrong
    assert 0.5 < (1 - found.confidence.mean()) / wrong.mean() < 2
    lead = 5 if least_sure > 0.5 else 2  # where much is open, right labels are doubted too
    assert 1 - found.confidence[wrong].mean() > lead * (1 - found.confidence[~wrong].mean())


@pytest.mark.parametrize(
    "beam", [tg.ParallelBeam(turn(7, 1.0), 10), tg.ConeBeam(turn(5), (4, 6), source_axis=30, source_detector=30)]
)
def test_the_data_step_is_the_dense_one(beam, backend):
    A = tg.Projector(beam, backend=backend)
    copies, own = Copies(binding_of(A).matrix, 2), binding_of(A).backend
    x, y, free = noise(copies.x_shape), noise(copies.y_shape, 1), noise(binding_of(A).matrix.x_shape, 2) > -1
    weights = np.abs(noise(binding_of(A).matrix.y_shape, 3))
    step = DataStep(copies, copies.projections(own.asarray(weights)), copies.volumes(own.asarray(free)), 2.0)
    step(own.asarray(x), own.asarray(y), 12)
    found, M = own.to_host(step(own.asarray(x), own.asarray(y), 25)), dense(A)
    B = M * free.ravel() * np.sqrt(weights.reshape(-1, 1))
    for change, image, data in zip(np.split(found, 2), np.split(x, 2), np.split(y, 2, axis=1), strict=True):
        left = np.sqrt(weights.ravel()) * (data.ravel() - M @ image.ravel())
        assert error(change.ravel(), np.linalg.solve(B.T @ B + 2 * np.eye(B.shape[1]), B.T @ left)) < 2e-3


@pytest.mark.filterwarnings(f"ignore:.*{OPEN}")
@pytest.mark.parametrize(("seed", "size", "axes"), [(101, 128, 2), (102, 128, 2), (103, 48, 3)])
def test_it_foretells_the_errors(seed, size, axes):
    A, y, truth, levels = random_scan(seed, size, axes)
    check(tg.segment(A, y, levels, confidence=True), truth, 0.7)


@pytest.mark.filterwarnings(f"ignore:.*{OPEN}")
def test_every_backend_gives_it(backend):
    A = tg.Projector(tg.ParallelBeam(turn(5, np.pi), 32), backend=backend)
    y, mask = poisson_noise(project_finely("blob", A), 300, scale=20), np.arange(32)[:, None] + np.zeros(32) > 1
    found = tg.segment(A, A.xp.asarray(y), [0, 1], 10, mask=mask, confidence=True)
    assert isinstance(found.confidence, A.xp.ndarray)
    sure, labels = (binding_of(A).backend.to_host(x) for x in (found.confidence, found.labels))
    assert 1 - sure[labels != phantom("blob", A.grid)].mean() > 3 * (1 - sure.mean()) > 0.005
    assert np.all(sure[:2] == 1)


def test_plain_segment_warns_only_if_the_scan_is_too_little():
    for views, warns in ((3, True), (60, False)):
        A = tg.Projector(tg.ParallelBeam(turn(views, np.pi), 96))
        with warnings.catch_warnings(record=True, action="always") as seen:
            found = tg.segment(A, poisson_noise(project_finely("grains", A), 1e5, scale=60), [0, 0.5, 1])
        wrong = tg.metrics.misclassified(found.image, phantom("grains", A.grid))
        assert found.confidence is None
        assert wrong > 0.08 if warns else wrong < 0.01
        assert any(OPEN in str(item.message) for item in seen) if warns else not seen


@pytest.mark.long
@pytest.mark.parametrize(("name", "arc", "start", "least_sure"), [("05c", 30, 300, 0.2), ("03c", 60, 200, 0.85)])
def test_measured_scans(name, arc, start, least_sure, data):
    A, y, truth = helsinki(data, name, arc, start)
    with warnings.catch_warnings(record=True, action="always") as seen:
        # One hard scan may miss the 2 % that holds over many, but not what a confidence of 0.95 promises.
        check(tg.segment(A, y, 2, confidence=True), truth, least_sure, 0.05 if arc == 30 else 0.02)
    assert len(seen) == (arc == 30)


@pytest.mark.long
def test_right_labels_within_an_outline_draw_no_warning(data):
    A, y, truth = helsinki(data, "05a", 40, 240)
    assert np.mean(tg.segment(A, y, 2, outline="smooth").labels != truth) < 0.01


@pytest.mark.filterwarnings(f"ignore:.*{OPEN}")
def test_a_run_writes_it_slab_by_slab(tmp_path):
    A = tg.Projector(tg.ParallelBeam(turn(8, np.pi), (40, 24)))
    y = poisson_noise(project_finely("blob", A), 1000, scale=20)
    scan, options = tg.Scan(projections=y, geometry=A.geometry, logged=True), {"levels": [0, 1], "iterations": 6}
    whole = tg.reconstruct(scan, "segment", confidence=True, **options)
    parts = tg.reconstruct(scan, "segment", tmp_path / "x.h5", confidence=tmp_path / "c.tif", memory="1.5MB", **options)
    stored, record = volumes.opened(tmp_path / "c.tif")
    assert np.array_equal(np.asarray(stored), np.asarray(parts.confidence))
    assert record["quantity"] == "confidence"
    assert "confidence" not in record["recipe"]["options"]
    assert np.corrcoef(np.asarray(stored).ravel(), whole.confidence.ravel())[0, 1] > 0.7
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c.tif", "x.h5"]
    with pytest.raises(ValueError, match="needs a file of its own"):
        tg.reconstruct(scan, "segment", tmp_path / "y.h5", confidence=True, memory="1.5MB", **options)
    with pytest.raises(FileExistsError, match=r"c\.tif"):
        tg.reconstruct(scan, "segment", confidence=tmp_path / "c.tif", **options)
    with pytest.raises(ValueError, match="a file each"):
        tg.reconstruct(scan, "segment", tmp_path / "z.h5", confidence=tmp_path / "z.h5", **options)


def test_the_flags(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    A = tg.Projector(tg.ParallelBeam(turn(20, np.pi), 64))
    np.save("y.npy", tg.simulate.project_exactly([tg.simulate.Ellipsoid(0.03, (2, 1), (20, 26))], A.geometry))
    flags = "reconstruct y.npy --angles 0:180 --center 31.5 --no-log -o x.tif --confidence c.npy --outline smooth"
    done = CliRunner().invoke(main, [*flags.split(), "--method", "segment", "--levels", "2"])
    assert "Wrote c.npy" in done.output
    assert "Warning" not in done.output
    assert np.load("c.npy").mean() > 0.98
    assert "no option" in CliRunner().invoke(main, [*flags.split(), "--overwrite"]).output


def test_a_material_too_many_is_warned_of():
    A = tg.Projector(tg.ParallelBeam(turn(20, np.pi), 64))
    with pytest.warns(UserWarning, match="shows no material . apart from the others"):
        tg.segment(A, poisson_noise(project_finely("block", A), 1000, scale=50), 3, 20)


@pytest.mark.long_on_cuda
def test_the_unit_of_length_does_not_matter(fast_backend):
    y = poisson_noise(project_finely("blob", tg.Projector(tg.ParallelBeam(turn(12, np.pi), 32))) / 20, 1e4)
    beams = (tg.ParallelBeam(turn(12, np.pi), 32, pixel_size=size) for size in (1e-5, 1e4))
    small, large = (tg.segment(tg.Projector(beam, backend=fast_backend), y, 2, 10, confidence=True) for beam in beams)
    assert np.mean(small.labels != large.labels) < 0.002
    assert np.abs(small.confidence - large.confidence).mean() < 0.005


def test_doubt_is_weighed_against_the_part_and_not_the_grid():
    own = part("connector", 1, 64, 17, 2000)
    wide = tg.Projector(own.A.geometry, tg.Grid((128, 128), voxel_size=own.A.grid.voxel_size))
    with pytest.warns(UserWarning, match="about [12] % of all may be wrong"):
        tg.segment(wide, own.y, own.levels, 20)
