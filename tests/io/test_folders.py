"""Which files are the views, in what order, and which are flats and darks."""

import numpy as np
import pytest
import tifffile
from skimage.io import imsave

import tomogpu as tg
from tests.support.discs import DARK, DEGREES, FLAT, counts, frames, miss
from tests.support.files import run

VIEWS = counts()
GREY = {"photometric": "minisblack"}


@pytest.mark.parametrize(
    ("views", "flats", "darks", "opened"),
    [
        ("p{}.tif", "ob_{}.tif", "dc_{}.tif", "."),
        ("rock_{:04}.tif", "rock_ff_{:04}.tif", "rock_df_{:04}.tif", "."),
        ("dark_chocolate_{}.tif", "dark_chocolate_flat_{}.tif", "dark_chocolate_dark_{}.tif", "."),
        ("Tomo/a{}.tif", "Flat_Before/a{}.tif", "Dark_Before/a{}.tif", "Tomo"),
        ("Tomo/a{}.tif", "OpenBeam/a{}.tif", "DF/a{}.tif", "."),
        ("bone/x{}.tif", "bone_ob/x{}.tif", "bone_dc/x{}.tif", "bone"),
        ("s{}.tif", "white/{}.tif", "dark/{}.tif", "."),
    ],
)
def test_references_under_their_usual_names(views, flats, darks, opened, tmp_path):
    for pattern, images in ((views, VIEWS), (flats, [FLAT] * 3), (darks, [DARK] * 2)):
        frames(pattern, images, tmp_path / "scan")
    scan = tg.load(tmp_path / "scan" / opened)
    assert np.array_equal(scan.projections, VIEWS)
    assert np.array_equal(scan.flats, [FLAT] * 3)
    assert np.array_equal(scan.darks, [DARK] * 2)


def test_references_by_flag(tmp_path):
    frames("scan/p{}.tif", VIEWS, tmp_path)
    frames("scan/q{}.tif", [FLAT] * 80, tmp_path)
    np.save(tmp_path / "closed.npy", DARK)
    given = "--flats", tmp_path / "scan/q*.tif", "--darks", tmp_path / "closed.npy"
    assert run("reconstruct", tmp_path / "scan", "--angles", "0:180", *given, "-o", tmp_path / "x.npy").exit_code == 0
    assert miss(np.load(tmp_path / "x.npy")) < 0.02
    assert miss(tg.reconstruct(tg.Scan(projections=VIEWS), angles="0:180", center=33.2, flats=FLAT, darks=300)) < 0.01
    with pytest.raises(ValueError, match="flats have shape"):
        tg.reconstruct(tg.Scan(projections=VIEWS), angles="0:180", flats=FLAT[1:])


def test_files_of_several_pages(tmp_path):
    frames("part{}.tif", np.split(VIEWS, [40, 80]), tmp_path, **GREY)
    assert np.array_equal(tg.load(tmp_path).projections, VIEWS)


@pytest.mark.parametrize("opened", [".", "z.ome.tif"])
def test_an_ome_set_keeps_its_own_order(opened, tmp_path):
    names = "z.ome.tif", "a.ome.tif"
    places = "".join(
        f'<TiffData FirstT="{45 * k + n}" IFD="{n}" PlaneCount="1">'
        f'<UUID FileName="{name}">urn:uuid:{k}</UUID></TiffData>'
        for k, name in enumerate(names)
        for n in range(45)
    )
    sizes = 'DimensionOrder="XYCZT" Type="uint16" SizeX="64" SizeY="8" SizeC="1" SizeZ="1" SizeT="90"'
    for k, name in enumerate(names):
        header = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{k}">'
            f'<Image ID="Image:0"><Pixels ID="Pixels:0" {sizes}><Channel ID="Channel:0:0"/>'
            f"{places}</Pixels></Image></OME>"
        )
        tifffile.imwrite(tmp_path / name, VIEWS[45 * k :][:45], description=header, metadata=None, **GREY)
    assert np.array_equal(tg.load(tmp_path / opened).projections, VIEWS)
    (tmp_path / names[1]).unlink()
    with pytest.raises(ValueError, match="45 of the 90 frames"):
        tg.load(tmp_path / opened)


def test_hyperstacks(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", VIEWS.reshape(45, 2, 8, 64), imagej=True, metadata={"axes": "ZCYX"})
    with pytest.raises(ValueError, match="2 channels"):
        tg.load(path)
    tifffile.imwrite(path, VIEWS.reshape(2, 45, 8, 64), imagej=True, metadata={"axes": "TZYX"})
    with pytest.warns(UserWarning, match="hyperstack"):
        assert np.array_equal(tg.load(path).projections, VIEWS)


@pytest.mark.parametrize("name", ["t_{:.1f}deg.tif", "angle_{:+06.2f}.tif", "p_{1:03}_{0:.2f}.tif"])
def test_angles_in_the_names(name, tmp_path):
    for number, (angle, view) in enumerate(zip(DEGREES - 90, VIEWS, strict=True)):
        tifffile.imwrite(tmp_path / name.format(angle, number), view)
    scan = tg.load(tmp_path)
    assert np.array_equal(scan.projections, VIEWS)
    assert np.rad2deg(scan.geometry.angles) == pytest.approx(DEGREES - 90)


def test_two_scans_are_not_mixed(tmp_path):
    frames("a1_{:03}.tif", VIEWS, tmp_path)
    frames("a12_{:03}.tif", VIEWS[::-1], tmp_path)
    with pytest.raises(ValueError, match="two series"):
        tg.load(tmp_path)
    (tmp_path / "a1_.log").write_text("Filename Prefix=a1_\nRotation Step (deg)=2\nNumber of Files=90")
    assert np.array_equal(tg.load(tmp_path).projections, VIEWS)


def test_png_frames(tmp_path):
    for number, view in enumerate(VIEWS):
        imsave(tmp_path / f"Projection{number}.png", view, check_contrast=False)
    assert np.array_equal(tg.load(tmp_path).projections, VIEWS)
