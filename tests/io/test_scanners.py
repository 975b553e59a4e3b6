"""Lab scanners' folders, from real logs with smaller sizes."""

import re

import numpy as np
import olefile
import pytest
import tifffile

import tomogpu as tg
from tests.support.cases import error
from tests.support.files import run
from tomogpu.run import incoming
from tomogpu.simulate import Ellipsoid, project_exactly, rasterize

ROWS, COLUMNS = 24, 64
FORMS = {
    "clean": lambda text: text.encode(),
    "resaved": lambda text: re.sub(r"(?<=\d)\.(?=\d)", ",", text).upper().replace("\n", "\r\n\r\n").encode("utf-16"),
}


def edited(path, values):
    text = path.read_text("latin-1")
    for key, value in values.items():
        text = re.sub(rf"(?im)^({re.escape(key)}=).*", rf"\g<1>{value}", text)
    return text


def check(folder, names, beam, white):
    side = tg.Projector(beam).grid.voxel_size[0]
    parts = [(0.02, (2, -1, 0), (22, 17, 9)), (0.03, (12, 5, 1), (4, 6, 4)), (-0.02, (-9, -6, -1), (5, 3, 4))]
    shapes = [Ellipsoid(v / side, np.multiply(c, side), np.multiply(r, side)) for v, c, r in parts]
    for name, view in zip(names, project_exactly(shapes, beam), strict=True):
        tifffile.imwrite(folder / name, np.round(white * np.exp(-view)).astype(np.uint16))
    tifffile.imwrite(folder / (names[0][:-8] + "_spr.tif"), np.zeros((5, 5), np.uint8))
    assert error(tg.reconstruct(folder), rasterize(shapes, tg.Projector(beam).grid, samples=2)) < 0.14


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("log", "prefix", "near", "far", "camera", "binning", "sign"),
    [
        ("Control01.log", "Control01", 40.030, 212.399, 8.8, 1, -1),
        ("104016~00.log", "104016~00", 27.251, 313.563, 74.8, 2, 1),
        ("Tooth001.log", "Tooth001~00", 67.11594, 174.07267, 7.4, 3, 1),  # against the log's direction
    ],
)
def test_skyscan(log, prefix, near, far, camera, binning, sign, form, data, tmp_path):
    camera *= 1000 / (camera * binning)  # large pixels keep the cone as wide as the real one
    sizes = {"Number of Files": 140, "Number of Rows": ROWS, "Number of Columns": COLUMNS, "Optical Axis (line)": 12}
    sizes |= {"Camera Pixel Size (um)": f"{camera:.4f}", "Image Pixel Size (um)": f"{1000 * near / far:.4f}"}
    (tmp_path / log).write_bytes(
        FORMS[form](edited(data / "skyscan" / log, sizes | {"Rotation Step (deg)": 1.5, "Postalignment": 2.5}))
    )
    angles = sign * np.deg2rad(1.5 * np.arange(140))
    beam = tg.ConeBeam(angles, (ROWS, COLUMNS), source_axis=near, source_detector=far, center=34)
    check(tmp_path, [f"{prefix}{n:08}.tif" for n in range(140)], beam, 58000)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("listed", [False, True])
def test_nikon(listed, form, data, tmp_path):
    sizes = {
        "Name": "part 7",
        "DetectorPixelsX": COLUMNS,
        "DetectorPixelsY": ROWS,
        "Projections": 120,
        "AngularStep": 3.0,
    }
    sizes |= {"DetectorPixelSizeX": 6.25, "DetectorPixelSizeY": 6.25}
    (tmp_path / "part 7.xtekct").write_bytes(FORMS[form](edited(data / "nikon/settings.xtekct", sizes)))
    turned = 3.0 * np.arange(120) + listed * np.sin(np.arange(120))
    if listed:
        rows = "".join(f"{n}:\t{-angle:08.3f}\n" for n, angle in enumerate(turned, 1))
        (tmp_path / "part 7.ang").write_bytes(FORMS[form]("Proj\tAngle(deg)\n" + rows))
    pose = {"source_axis": 76.71925, "source_detector": 1127.464, "pixel_size": 6.25, "center": 30.2}
    names = [f"part 7_{n:04}.tif" for n in range(1, 121)]
    check(tmp_path, names, tg.ConeBeam(np.deg2rad(5.8475 + turned), (ROWS, COLUMNS), **pose), 60000)
    (tmp_path / names[50]).unlink()
    with pytest.raises(ValueError, match="skip 51"):
        tg.load(tmp_path)


def test_nikon_s_folder_separator_and_ctdata(data, tmp_path):
    sizes = {"Name": "a", "DetectorPixelsX": COLUMNS, "DetectorPixelsY": ROWS, "Projections": 120, "AngularStep": 3.0}
    sizes |= {"DetectorPixelSizeX": 6.25, "DetectorPixelSizeY": 6.25, "WhiteLevel": "60,000", "CoefX2": 0.2}
    own = "InputFolderName=D:\\scans\\raw\nInputSeparator=~\n"
    (tmp_path / "a.xtekct").write_text(own + edited(data / "nikon/settings.xtekct", sizes))
    turned = 3.0 * np.arange(120) + np.sin(np.arange(120))
    rows = "".join(f"{n}\t{angle:.4f}\t{0.7 * n:.1f}\n" for n, angle in enumerate(turned, 1))
    (tmp_path / "a_ctdata.txt").write_text("Projections\tFrames\n120\t1\nProjection\tAngle(deg)\tTime(s)\n" + rows)
    (tmp_path / "raw").mkdir()
    pose = {"source_axis": 76.71925, "source_detector": 1127.464, "pixel_size": 6.25}
    beam = tg.ConeBeam(np.deg2rad(5.8475 + turned), (ROWS, COLUMNS), **pose)
    check(tmp_path, [f"raw/a~{n:04}.tif" for n in range(1, 121)], beam, 60000)
    assert tg.load(tmp_path).geometry.angles == pytest.approx(beam.angles, abs=1e-5)
    assert any("--hardening 1,0.2" in note for note in tg.load(tmp_path).notes)


@pytest.mark.parametrize("form", FORMS)
def test_waygate_from_its_folder_and_while_it_is_written(form, data, tmp_path, monkeypatch):
    sizes = {"DimX": COLUMNS, "DimY": ROWS, "cx": 33, "cy": 11.5, "VoxelSizeX": 0.4, "VoxelSizeY": 0.4}
    text = edited(data / "waygate/example.pca", sizes).replace("NumberImages=1200", "NumberImages=120")
    (folder := tmp_path / "scan").mkdir()
    (folder / "part.pca").write_bytes(FORMS[form](text))
    pose = {"source_axis": 97.380125, "source_detector": 807.665991, "pixel_size": 0.4 * 8.293951, "center": 33}
    beam = tg.ConeBeam(np.deg2rad(3.0 * np.arange(121)), (ROWS, COLUMNS), **pose)
    check(folder, [f"part{n:05}.tif" for n in range(1, 122)], beam, 3931)
    assert len(tg.load(folder).projections) == 120
    monkeypatch.setattr(incoming, "_SETTLE", 0.02)
    assert run("watch", folder, "-o", tmp_path / "x.npy", "--timeout", 30).exit_code == 0
    assert error(np.load(tmp_path / "x.npy"), tg.reconstruct(folder)) < 1e-5


def test_zeiss_in_parallel_and_in_cone_beam(data, tmp_path):
    (path := tmp_path / "a.txrm").write_bytes((data / "zeiss/chip.txrm").read_bytes())
    scan = tg.load(path)
    assert (type(scan.geometry), scan.unit, scan.projections.shape) == (tg.ParallelBeam, "um", (7, 256, 256))
    with olefile.OleFileIO(str(path), write_mode=True) as file:
        assert scan.projections[6].tobytes() == file.openstream("ImageData1/Image7").read()
        for name, value in (("ImageInfo/StoRADistance", -20), ("ImageInfo/DtoRADistance", 60)):
            file.write_stream(name, np.full(file.get_size(name) // 4, value, "<f4").tobytes())
    cone = tg.load(path)
    assert (cone.geometry.source_axis, cone.geometry.source_detector, cone.unit) == (20, 80, "mm")
    assert cone.geometry.pixel_size == pytest.approx(4e-3 * scan.geometry.pixel_size)


def test_the_shifts_of_a_zeiss_file(data):
    shifts = tg.load(data / "zeiss/chip.txrm").context.shifts
    assert shifts[:2].ravel() == pytest.approx([-0.244, -0.259, -0.224, 0.944], abs=1e-3)


@pytest.mark.parametrize("line", ["{}, {:.2f}, {:.2f}", "{};{:.2f};{:.2f}"])
def test_a_skyscan_table_of_drift(line, tmp_path):
    keys = {"Filename Prefix": "a_", "Rotation Step (deg)": 90, "Object to Source (mm)": 9, "Camera to Source (mm)": 18}
    (tmp_path / "a_.log").write_text("".join(f"{k}={v}\n" for k, v in (keys | {"Image Pixel Size (um)": 9}).items()))
    for k in range(4):
        tifffile.imwrite(tmp_path / f"a_{k:04}.tif", np.full((8, 8), 99, "u2"))
    rows = [line.format(k, 0.5 * k, -k).replace(".", "," if ";" in line else ".") for k in range(4)]
    (tmp_path / "a__TS.csv").write_text("\r\n".join(["Pixel shifts", "Slice, Y1, Y2", *rows]))
    assert tg.load(tmp_path).context.shifts.tolist() == [[k, -0.5 * k] for k in range(4)]
    (tmp_path / "a__TS.csv").write_text("\n".join(rows[:2]))
    with pytest.warns(UserWarning, match="does not list a shift for each"):
        assert tg.load(tmp_path).context.shifts is None
