"""Axes in any order, and arrays under any names."""

import itertools
import pickle

import h5py
import mrcfile
import numpy as np
import pytest
import scipy.io
import tifffile

import tomogpu as tg
from tests.support.discs import BEAM, DARK, DEGREES, FLAT, Y, counts, exchange, frames, hdf5, miss, nxtomo
from tests.support.files import run
from tomogpu.io import volumes

AXES = ("view", "row", "column")
ORDERS = list(itertools.permutations(range(3)))
VIEWS = counts()
SMALL = np.random.default_rng(0).integers(1, 30000, (9, 5, 7)).astype(np.uint16)


def _compressed_hdf5(path, stored):
    with h5py.File(path, "w") as file:
        file.create_dataset("stack", data=stored, chunks=(2, 3, 4), compression="gzip")


WRITERS = {
    "a.npy": np.save,
    "a.tif": lambda path, stored: tifffile.imwrite(path, stored, photometric="minisblack"),
    "packed.tif": lambda path, stored: tifffile.imwrite(path, stored, photometric="minisblack", compression="zlib"),
    "folder": lambda path, stored: frames("s_{}.tif", stored, path),
    "a.h5": _compressed_hdf5,
    "exchange.h5": lambda path, stored: hdf5(path, {"exchange/data": stored}),
    "a.mat": lambda path, stored: scipy.io.savemat(path, {"stack": stored}),
    "a.mrc": lambda path, stored: mrcfile.write(path, stored),
}


@pytest.mark.parametrize("name", WRITERS)
def test_any_order_in_any_format(name, tmp_path):
    for k, order in enumerate(ORDERS):
        (tmp_path / str(k)).mkdir()
        WRITERS[name](path := tmp_path / str(k) / name, np.ascontiguousarray(SMALL.transpose(order)))
        read = pickle.loads(pickle.dumps(tg.load(path, layout=[AXES[axis] for axis in order]).projections))
        for index in np.s_[:], np.s_[4], np.s_[1:8:3, 1:5:2], np.s_[:, 2:2], np.s_[[8, 0], 3:]:
            assert np.array_equal(read[index], SMALL[index])


def test_a_folder_of_sinograms_with_frames_as_references(tmp_path, fast_backend):
    frames("scan/sino_{}.tif", VIEWS.swapaxes(0, 1), tmp_path)
    frames("scan/flat_{}.tif", [FLAT, FLAT], tmp_path)
    frames("scan/dark_{}.tif", [DARK], tmp_path)
    given = {"angles": "0:180", "center": 33.2, "backend": fast_backend}
    assert miss(tg.reconstruct(tmp_path / "scan", layout="row,view,column", **given)) < 0.02
    with pytest.raises(ValueError, match="--layout"):
        tg.reconstruct(tmp_path / "scan", **given)


def test_the_flag_goes_into_the_recipe_and_works_by_slabs(tmp_path):
    np.save(scan := tmp_path / "a.npy", Y.transpose(2, 1, 0).copy())
    flags = ["--angles", "0:180", "--layout", "x,y,theta", "--center", 33.2]
    assert "90 x 8 x 64" in run("info", scan, *flags).output
    assert run("reconstruct", scan, "-o", tmp_path / "x.npy", *flags, "--memory", "300kB").exit_code == 0
    assert volumes.opened(tmp_path / "x.npy")[1]["recipe"]["layout"] == "column,row,view"
    assert miss(np.load(tmp_path / "x.npy")) < 0.02
    assert miss(tg.reconstruct(scan, recipe=tmp_path / "x.npy")) < 0.02


@pytest.mark.parametrize("axis", [1, 2])
def test_the_count_of_listed_angles_decides(axis, tmp_path, caplog):
    np.save(path := tmp_path / "a.npy", stored := np.moveaxis(Y, 0, axis))
    caplog.set_level("INFO", "tomogpu")
    for scan in path, tg.load(path), tg.Scan(projections=stored, logged=True):
        assert miss(tg.reconstruct(scan, angles=BEAM.angles, center=33.2)) < 0.02
    assert caplog.text.count("read as --layout row,") == 3


@pytest.mark.parametrize("shape", [(5, 12, 12), (11, 4, 12), (5, 6, 7)])
def test_counts_that_do_not_decide_name_the_flag(shape, tmp_path):
    np.save(tmp_path / "a.npy", np.ones(shape))
    with pytest.raises(ValueError, match=r"12 angles.*--layout"):
        tg.reconstruct(tmp_path / "a.npy", angles=np.arange(12) / 4)


def test_a_transposed_sinogram_by_any_means(tmp_path):
    np.save(path := tmp_path / "a.npy", Y[:, 4].T)
    expected = tg.reconstruct(tg.Scan(projections=Y[:, 4], logged=True), angles=BEAM.angles, center=33.2)
    for more in {}, {"layout": "column,view"}, {"layout": "row,column,view"}, {"axis": "horizontal"}:
        assert tg.reconstruct(path, angles=BEAM.angles, center=33.2, log=False, **more) == pytest.approx(expected)


def test_references_that_lie_as_the_views_do(tmp_path):
    """There are as many flats as rows, so their shape does not show how they lie."""
    stored = {"data": VIEWS.swapaxes(0, 1), "data_white": np.stack([FLAT] * 8, 1), "data_dark": DARK}
    assert miss(tg.reconstruct(exchange(tmp_path / "a.h5", **stored), layout="row,view,column")) < 0.02


def test_the_layout_is_that_of_the_file_even_if_it_states_one(tmp_path):
    path = exchange(tmp_path / "a.h5", data=(VIEWS.swapaxes(0, 1), {"axes": "y:theta:x"}))
    assert np.array_equal(tg.load(path, layout="row,view,column").projections, VIEWS)
    assert miss(tg.reconstruct(tg.load(path), layout="row,view,column")) < 0.02


def test_layouts_that_cannot_be(tmp_path):
    np.save(path := tmp_path / "a.npy", SMALL)
    for layout in "row,view", "view,view,column", "rows first", 3:
        with pytest.raises(ValueError, match="such as row,view,column"):
            tg.load(path, layout=layout)
    with pytest.raises(ValueError, match="three axes"):
        tg.load(path, layout="column,view")
    with pytest.raises(ValueError, match="fixes the order"):
        tg.load(nxtomo(tmp_path / "a.nx"), layout="row,view,column")
    with pytest.raises(ValueError, match="leave out --dataset"):
        tg.load(path, dataset="stack")


def test_a_dataset_brings_the_references_and_angles_near_it(tmp_path):
    own = {"a/stack": VIEWS, "a/open_beam": FLAT, "a/darks": DARK[None], "b/stack": SMALL, "b/flats": SMALL}
    own |= {"theta": (BEAM.angles, {"units": "rad"}), "b/angles": DEGREES[::-1]}
    path = hdf5(tmp_path / "a.h5", {f"run/{name}": value for name, value in own.items()})
    for name in "/run/a/stack", "a/stack":
        assert miss(tg.reconstruct(path, dataset=name)) < 0.02
    assert "90 x 8 x 64" in run("info", path, "--dataset", "a/stack").output
    for name in None, "stack", "run/c":
        with pytest.raises(ValueError, match=r"--dataset.*run/a/stack \(90 x 8 x 64\)"):
            tg.load(path, dataset=name)


def test_references_and_angles_in_groups_of_their_own(tmp_path):
    own = {"scan/data": VIEWS, "scan/mask": FLAT, "flat/data": FLAT, "ref/dark": DARK, "motors/theta": DEGREES}
    own |= {"small/flat": SMALL}
    scan = tg.load(path := hdf5(tmp_path / "a.h5", own))
    assert np.array_equal([scan.flats[0], scan.darks[0]], [FLAT, DARK])
    assert miss(tg.reconstruct(path, dataset="scan")) < 0.02
    assert miss(tg.reconstruct(hdf5(tmp_path / "b.h5", {"exchange/sino": Y, "exchange/theta": DEGREES}))) < 0.02


def test_references_that_are_named_in_a_file(tmp_path):
    path = hdf5(tmp_path / "a.h5", {"a": VIEWS, "b": FLAT, "c": np.array([DARK, DARK])})
    given = {"dataset": "a", "flats": f"{path}:b", "darks": f"{path}:/c", "angles": "0:180"}
    assert miss(tg.reconstruct(path, out=tmp_path / "x.npy", **given)) < 0.02
    assert miss(tg.reconstruct(path, recipe=tmp_path / "x.npy")) < 0.02


def test_views_that_are_made_from_others_do_not_get_their_flats_again(tmp_path):
    path = hdf5(tmp_path / "a.h5", {"raw": VIEWS, "sino": Y, "flat": FLAT, "dark": DARK, "angles": DEGREES})
    assert miss(tg.reconstruct(path, dataset="raw")) < 0.02
    assert miss(tg.reconstruct(path, dataset="sino")) < 0.02


def test_one_of_several_entries_or_variables(tmp_path):
    nxtomo(tmp_path / "a.nx")
    nxtomo(tmp_path / "b.nx", frames=np.array([DARK, FLAT, *VIEWS[::-1]]))
    path = hdf5(tmp_path / "both.nx", {name: h5py.ExternalLink(f"{name}.nx", "/entry") for name in "ab"})
    with pytest.raises(ValueError, match=r"2 scans; --dataset"):
        tg.load(path)
    for name in "b", "/b/instrument/detector/data":
        assert np.array_equal(tg.load(path, dataset=name).projections, VIEWS[::-1])
    scipy.io.savemat(tmp_path / "a.mat", {"first": SMALL, "run": {"second": VIEWS}})
    assert np.array_equal(tg.load(tmp_path / "a.mat", dataset="run.second").projections, VIEWS)


def test_a_method_that_names_such_an_option_still_gets_it():
    def method(A, y, layout, dataset):
        return A.T(y) * 0 + layout + dataset

    scan = tg.Scan(projections=Y, geometry=BEAM, logged=True)
    assert np.all(tg.reconstruct(scan, method, layout=1, dataset=2) == 3)
