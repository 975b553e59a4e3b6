"""Units, flips, types and compression, each as its format's specification has them."""

import struct

import h5py
import hdf5plugin
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

import tomogpu as tg
from tests.support.discs import DARK, DEGREES, FLAT, Y, counts, exchange, frames, hdf5, miss, nxtomo
from tomogpu.io.angle_lists import read_angles

VIEWS, DETECTOR = counts(), "instrument/detector"


def test_nxtomo_takes_the_pixel_at_the_sample_with_a_unit_for_each_axis(tmp_path):
    sizes = {f"{DETECTOR}/x_pixel_size": (6.5, {"units": "mm"}), "sample/x_pixel_size": (2.0, {"units": "um"})}
    scan = tg.load(nxtomo(tmp_path / "a.nx", sizes | {"sample/y_pixel_size": (0.003, {"units": "mm"})}))
    assert (scan.unit, scan.geometry.pixel_size) == ("um", pytest.approx((3, 2)))


@pytest.mark.parametrize(
    ("more", "stored"),
    [
        ({"x_flipped": True}, np.s_[..., ::-1]),
        ({"transformations/rx": (180, {"transformation_type": "rotation", "vector": (1, 0, 0)})}, np.s_[:, ::-1]),
    ],
)
def test_nxtomo_flips(more, stored, tmp_path):
    more = {f"{DETECTOR}/{name}": value for name, value in more.items()}
    assert miss(tg.reconstruct(nxtomo(tmp_path / "a.nx", more, np.array([DARK, FLAT, *VIEWS])[stored]))) < 0.02


def test_alignment_frames_and_a_linked_entry(tmp_path):
    control = {f"{DETECTOR}/image_key_control": np.array([2, 1, *[0] * 90, -1, -1])}
    nxtomo(tmp_path / "a.nx", control, np.array([DARK, FLAT, *VIEWS, VIEWS[45], VIEWS[0]]), (2, 1, *[0] * 92))
    master = hdf5(tmp_path / "master.nx", {"entry0000": h5py.ExternalLink("a.nx", "/entry")})
    assert np.array_equal(tg.load(master).projections, VIEWS)
    (tmp_path / "a.nx").unlink()
    with pytest.raises(ValueError, match=r"links to a\.nx"):
        tg.load(master)


def test_data_exchange_defaults_and_fallbacks(tmp_path):
    more = {f"process/acquisition/rotation/rotation_{name}": value for name, value in (("start", 0), ("step", 2))}
    more |= {"process/acquisition/dark_fields/dark_field_value": 300}
    more |= {"measurement/instrument/detector/actual_pixel_size_x": 1e-6}
    path = exchange(tmp_path / "a.h5", more, theta=None, data_dark=0 * DARK[None])
    assert tg.load(path).unit == "m"
    assert miss(1e-6 * tg.reconstruct(path)) < 0.02


@pytest.mark.parametrize(("axes", "order"), [("y:theta:x", (1, 0, 2)), ("theta:x:y", (0, 2, 1))])
def test_data_exchange_axes(axes, order, tmp_path):
    path = exchange(tmp_path / "a.h5", data=(VIEWS.transpose(order), {"axes": axes}), data_white=None, data_dark=None)
    assert np.array_equal(tg.load(path).projections, VIEWS)


@pytest.mark.parametrize("name", ["Blosc", "Bitshuffle", "LZ4", "Zstd"])
def test_hdf5_filters(name, tmp_path):
    with h5py.File(path := exchange(tmp_path / "a.h5", data=None), "r+") as file:
        file.create_dataset("exchange/data", data=VIEWS, chunks=(4, 8, 64), **getattr(hdf5plugin, name)())
    assert np.array_equal(tg.load(path).projections[3:70:2, 1:5], VIEWS[3:70:2, 1:5])


def test_a_virtual_dataset_that_was_moved(tmp_path):
    (old := tmp_path / "old").mkdir()
    layout = h5py.VirtualLayout(VIEWS.shape, VIEWS.dtype)
    layout[:] = h5py.VirtualSource(hdf5(old / "raw.h5", {"frames": VIEWS}), "frames", VIEWS.shape)
    with h5py.File(exchange(old / "a.h5", data=None), "r+") as file:
        file.create_virtual_dataset("exchange/data", layout)
    new = old.rename(tmp_path / "new")
    assert np.array_equal(tg.load(new / "a.h5").projections, VIEWS)
    (new / "raw.h5").unlink()
    with pytest.raises(ValueError, match=r"raw\.h5, which is missing"):
        tg.load(new / "a.h5")


@pytest.mark.parametrize(("compression", "values"), [("lzw", VIEWS), ("zstd", VIEWS), ("zlib", Y)])
def test_tiff_compression_with_predictors(compression, values, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", values, compression=compression, predictor=True)
    assert np.array_equal(tg.load(tmp_path / "a.tif").projections, values)


def test_imagej_s_signed_data(tmp_path):
    signed = (1000 * Y - 5).astype(np.int16)
    stored, calibration = (signed.astype(int) + 32768).astype(np.uint16), {"cf": 0, "c0": -32768, "c1": 1}
    tifffile.imwrite(tmp_path / "a.tif", stored, imagej=True, metadata={"axes": "ZYX"} | calibration)
    assert np.array_equal(tg.load(tmp_path / "a.tif").projections, signed)


def test_mrc_of_unsigned_bytes_with_fei_s_tilts(tmp_path):
    values, extended = (200 * Y / Y.max()).astype(np.uint8), np.zeros(90, mrcfile.dtypes.get_ext_header_dtype(b"FEI1"))
    extended["Metadata size"], extended["Bitmask 1"], extended["Alpha tilt"] = extended.itemsize, 2**7, DEGREES - 90
    with mrcfile.new(path := tmp_path / "a.mrc", values.view(np.int8)) as file:
        file.set_extended_header(extended)
        file.header.exttyp = b"FEI1"
    with path.open("r+b") as file:
        file.seek(152)
        file.write(b"IMOD" + struct.pack("<i", 0))
    scan = tg.load(path)
    assert np.array_equal(scan.projections, values)
    assert np.rad2deg(scan.geometry.angles) == pytest.approx(DEGREES - 90)


def test_matlab_angles_by_another_name_along_the_last_axis(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"proj": np.moveaxis(Y, 0, -1), "angles_deg": DEGREES})
    assert miss(tg.reconstruct(tmp_path / "a.mat")) < 0.02


@pytest.mark.parametrize(
    "text",
    [
        "file,angle\np0.tif,0\np1.tif,45\np2.tif,90",
        "Time\tTheta [mrad]\tCurrent\n10:00:01\t0\t5\n10:00:02\t785.398\t5\n10:00:03\t1570.796\t6",
        "Projections\tExposure\n3\t708\n\nProjection\tAngle(deg)\tTime(s)\n1\t0.0\t0.7\n2\t45.0\t1.4\n3\t90.0\t2.1",
    ],
)
def test_angle_lists_with_other_columns(text, tmp_path):
    (tmp_path / "a.txt").write_text(text)
    assert np.rad2deg(read_angles(tmp_path / "a.txt")) == pytest.approx([0, 45, 90], abs=1e-3)


@pytest.mark.parametrize("cell", ["nan", "", "(60.5)", "#N/A"])
def test_a_first_angle_that_is_no_number_is_not_skipped(cell, tmp_path):
    (tmp_path / "a.txt").write_text(f"file,angle\np0.tif,{cell}\np1.tif,45.5\np2.tif,90\nTotal,135.5")
    with pytest.raises(ValueError, match="line 2"):
        read_angles(tmp_path / "a.txt")


@pytest.mark.filterwarnings("ignore:the object is wider")
def test_flats_of_a_shorter_exposure(tmp_path):
    y, times = Y + np.cos((np.arange(64) - 33.2) / 30), {f"{DETECTOR}/count_time": np.r_[1, 0.5, [1] * 90]}
    path = nxtomo(tmp_path / "a.nx", times, np.array([DARK, counts(0, 0.5), *counts(y)]))
    assert miss(tg.reconstruct(path, center=33.2), y=y) < 0.005


def test_a_unit_that_is_not_the_file_s_is_warned_of(tmp_path):
    with pytest.warns(UserWarning, match="without converting"):
        tg.reconstruct(nxtomo(tmp_path / "a.nx", {"sample/x_pixel_size": (2.0, {"units": "um"})}), unit="mm")


@pytest.mark.parametrize(
    ("system", "vector", "stored"),
    [
        (None, (0, 0, 1), np.s_[..., ::-1]),
        (None, (0, 1, 0), np.s_[:, ::-1]),
        ("McStas", (0, 1, 0), np.s_[..., ::-1]),
        ("McStas", (0, 0, 1), np.s_[:, ::-1, ::-1]),
    ],
)
def test_the_half_turns_of_the_nxtomo_library_before_and_since_its_release_3(system, vector, stored, tmp_path):
    turns = {"r": (180, {"transformation_type": "rotation", "vector": vector}), "gravity": 9.81}
    more = {f"{DETECTOR}/transformations/{name}": value for name, value in turns.items()}
    path = nxtomo(tmp_path / "a.nx", more, np.array([DARK, FLAT, *VIEWS])[stored])
    with h5py.File(path, "r+") as file:
        file["entry"].attrs.update({"NeXus_Coordinate_System": system} if system else {})
    assert np.array_equal(tg.load(path).projections, VIEWS)


@pytest.mark.parametrize("kind", [b"FEI1", b"FEI2"])
def test_a_blank_fei_header_gives_no_angles(kind, tmp_path):
    with mrcfile.new(path := tmp_path / "a.mrc", Y) as file:
        file.set_extended_header(np.zeros(90, mrcfile.dtypes.get_ext_header_dtype(kind)))
        file.header.exttyp = kind
    assert tg.load(path).geometry is None
    assert miss(tg.reconstruct(path, angles="0:180", center=33.2)) < 0.02


def skyscan(folder, name, prefix, encoding, more=""):
    frames(prefix + "{:04}.tif", VIEWS[:4], folder)
    log = f"[System]\nScanner=1172\nCamera Pixel Size (µm)=8\n{more}\nFilename Prefix={prefix}\n"
    log += "Object to Source (mm)=40\nCamera to Source (mm)=200\nRotation Step (deg)=90\n"
    (folder / f"{name}.log").write_bytes(
        log.replace("µ", "µ" if "125" in encoding else "u").encode(encoding, "replace")
    )
    return folder


@pytest.mark.parametrize(
    ("prefix", "encoding"),
    [
        ("Œuf_", "cp1252"),
        ("Образец_", "cp1251"),
        ("próbka_ł", "cp1250"),
        ("δείγμα", "cp1253"),
        ("試料表", "cp932"),
        ("样品", "gbk"),
        ("시료", "cp949"),
        ("ตัวอย่าง", "cp874"),
    ],
)
def test_a_skyscan_log_in_any_code_page(prefix, encoding, tmp_path):
    scan = tg.load(skyscan(tmp_path, "renamed", prefix, encoding))
    assert np.array_equal(scan.projections, VIEWS[:4])
    assert scan.geometry.pixel_size == 0.008


def test_a_skyscan_log_whose_code_page_lacks_the_name(tmp_path):
    assert np.array_equal(tg.load(skyscan(tmp_path, "試料_", "試料_", "cp1252")).projections, VIEWS[:4])


@pytest.mark.parametrize("key", ["CameraXYRatio", "Camera X/Y Ratio"])
def test_skyscan_s_oblong_pixels(key, tmp_path):
    scan = tg.load(skyscan(tmp_path, "a", "a", "ascii", f"{key}=0.98"))
    assert scan.geometry.pixel_size == pytest.approx((0.008 / 0.98, 0.008))
