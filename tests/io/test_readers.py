"""One scan in every format, and each of them damaged."""

import pickle
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

import tomogpu as tg
from tests.support.cases import error
from tests.support.files import BEAM, SHAPES, TRUTH, run

Y = tg.simulate.project_exactly(SHAPES, BEAM)
COUNTS, DEGREES = np.round(100 + 40000 * np.exp(-Y)).astype(np.uint16), np.rad2deg(BEAM.angles)
FLAT, DARK = (np.full(Y.shape[1:], value, np.uint16) for value in (40100, 100))


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def nexus():
    with h5py.File("frames.h5", "w") as file:
        file["frames"] = np.r_[[DARK, FLAT], COUNTS[:30], [0 * FLAT], COUNTS[30:], [FLAT]]
    with h5py.File("scan.nxs", "w") as file:
        file["entry/instrument/detector/data"] = h5py.ExternalLink("frames.h5", "frames")
        file["entry/instrument/detector/image_key"] = np.r_[2, 1, [0] * 30, 3, [0] * 30, 1]
        file["entry/sample/rotation_angle"] = np.r_[0, 0, BEAM.angles[:30], 9, BEAM.angles[30:], 0]
        file["entry/sample/rotation_angle"].attrs["units"] = "rad"
        file["entry/sample/theta"] = h5py.ExternalLink("gone.h5", "theta")
    return "scan.nxs"


def folder():
    Path("scan").mkdir()
    for n, frame in enumerate(COUNTS, 1):
        tifffile.imwrite(
            f"scan/p{n}.{'TIF' if n == 10 else 'tif'}", frame, compression="zlib" if n % 2 else None, byteorder=">"
        )
    for name, frame in {"dark.tif": DARK, "Flat_01.tif": FLAT, "thumbnail.tif": FLAT[:2, :5], "._p1.tif": DARK}.items():
        tifffile.imwrite(f"scan/{name}", frame)
    return "scan --angles 0:180"


def pages(**options):
    tifffile.imwrite("scan.tif", COUNTS - 100, photometric="minisblack", **options)
    return "scan.tif --angles 0..177"


def npy():
    np.save("scan.npy", np.asfortranarray(Y))
    return "scan.npy --angles 0:180"


def matlab():
    scipy.io.savemat("scan.mat", {"proj": np.moveaxis(Y, 0, -1), "Theta": DEGREES})
    return "scan.mat"


def mrc():
    mrcfile.write("scan_ali.mrc", Y, voxel_size=1)
    np.savetxt("scan.TLT", DEGREES)
    np.savetxt("scan.rawtlt", 0 * DEGREES)
    return "scan_ali.mrc --center auto"


FORMATS = [nexus, folder, pages, lambda: pages(compression="zlib"), lambda: pages(imagej=True), npy, matlab, mrc]


@pytest.mark.parametrize("make", FORMATS)
def test_every_format_gives_the_same_volume(make):
    arguments = make().split()
    result = run("reconstruct", *arguments, "-o", "x.npy", "-q")
    assert result.stderr == ""
    assert "centre is found at column 2" in result.stdout
    assert error(np.load("x.npy"), TRUTH) < 0.09
    frames = pickle.loads(pickle.dumps(tg.load(arguments[0]).projections))
    whole = np.asarray(frames)
    assert make is matlab or not isinstance(frames, np.ndarray)
    for index in (np.s_[5], np.s_[25:40:3, 1:3], np.s_[..., 7], np.s_[-1, 2, 5:], np.s_[[4, 2]]):
        assert np.array_equal(frames[index], whole[index])
    assert "60 x 4 x 40" in run("info", *arguments).stdout


@pytest.mark.parametrize("logged", [True, False])
def test_one_sinogram(logged):
    tifffile.imwrite("s.tif", Y[:, 1] if logged else COUNTS[:, 1] - 100)
    assert error(tg.reconstruct("s.tif", angles=BEAM.angles), TRUTH[1]) < 0.09


def test_a_result_beside_the_scan_is_not_taken_for_it(tmp_path):
    np.save(tmp_path / "scan.npy", Y)
    assert tg.load(tmp_path).projections.shape == Y.shape
    tifffile.imwrite(tmp_path / "volume.tif", TRUTH, photometric="minisblack")
    with pytest.raises(ValueError, match=r"name one of scan\.npy, volume\.tif"):
        tg.load(tmp_path)


def test_a_gap_in_the_numbers_is_named():
    folder()
    for n in (7, 20, 21):
        Path(f"scan/p{n}.tif").unlink()
    with pytest.warns(UserWarning, match="skip 7, 20 to 21"):
        assert np.array_equal(tg.load("scan").projections, np.delete(COUNTS, [6, 19, 20], axis=0))


def test_flags_supply_the_geometry_and_ask_for_the_rest():
    beam = tg.ConeBeam(2 * BEAM.angles, (4, 40), source_axis=90, source_detector=180, pixel_size=2, center=21)
    np.save("s.npy", tg.simulate.project_exactly(SHAPES, beam))
    start = ["reconstruct", "s.npy", "-o", "x.npy", "--source-axis", "90"]
    assert "pass --angles (angles=) and --source-detector" in run(*start).stderr
    assert "no use for --pitch" in run(*start[:4], "--angles", "0:360", "--pitch", 1).stderr
    run(*start, "--source-detector", 180, "--angles", "0:360", "--pixel-size", 2)
    assert error(np.load("x.npy")[1:3], TRUTH[1:3]) < 0.12


def cut(name, share=0.6):
    Path(name).write_bytes((raw := Path(name).read_bytes())[: int(share * len(raw))])


@pytest.mark.parametrize(
    ("make", "damage", "message"),
    [
        (nexus, lambda: Path("frames.h5").unlink(), "frames.h5"),
        (nexus, lambda: cut("scan.nxs"), "truncated"),
        (folder, lambda: tifffile.imwrite("scan/p33.tif", FLAT[:, :30]), "p33.tif has (4, 30)"),
        (folder, lambda: cut("scan/p34.tif"), "p34.tif"),
        (folder, lambda: cut("scan/p35.tif", 0.9), "p35.tif"),
        (pages, lambda: cut("scan.tif"), "cannot read"),
        (FORMATS[3], lambda: cut("scan.tif"), "cannot read"),
        (FORMATS[4], lambda: cut("scan.tif"), "cannot read"),
        (npy, lambda: cut("scan.npy"), "header claims"),
        (matlab, lambda: cut("scan.mat"), "not a readable MATLAB"),
        (mrc, lambda: cut("scan_ali.mrc"), "header claims"),
        (mrc, lambda: cut("scan_ali.mrc", 0.001), "cannot read"),
        (mrc, lambda: np.savetxt("scan.TLT", DEGREES[1:]), "60 views, but there are 59 angles"),
    ],
)
def test_damage_ends_in_one_message(make, damage, message):
    arguments = make().split()
    damage()
    result = run("reconstruct", *arguments, "-o", "out.tif", "-q")
    assert result.exit_code == 1
    assert len(result.stderr.splitlines()) == 1
    assert message in result.stderr
    assert not list(Path().glob("*out*"))
