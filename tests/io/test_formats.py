"""A new format is one file and one line of the table."""

import shutil
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import tomogpu as tg
from tests.support import gzipped
from tests.support.files import simulated
from tomogpu.io import formats, volumes
from tomogpu.io.label_images import example_files

VOLUME = np.arange(24, dtype=np.float32).reshape(2, 3, 4)


@pytest.fixture
def added(monkeypatch):
    line = formats.Format("gzipped", (".npy.gz",), gzipped.__name__, gzipped.__name__)
    monkeypatch.setattr(formats, "FORMATS", [*formats.FORMATS, line])


def names_in(folder):
    return sorted(entry.name for entry in folder.iterdir())


def save(path):
    volumes.save(path, VOLUME, tg.Grid(VOLUME.shape), "mm", {})


def test_the_suffixes_for_help_texts():
    assert formats.written_suffixes() == ".tif, .h5, .mrc, .zarr or .npy"


def test_what_is_a_volume(tmp_path):
    assert all(map(volumes.is_volume, [tmp_path, Path("x.TIFF"), Path("x.ome.zarr"), Path("1.5.npy")]))
    assert not any(map(volumes.is_volume, map(Path, ["x", "x.json", "x.npy.json", "x.nxs", "x.png", "x.npy.gz"])))


@pytest.mark.parametrize("dtype", [None, "uint16"])
@pytest.mark.parametrize("memory", [None, "200kB"])
def test_a_run_writes_a_new_format(memory, dtype, added, tmp_path, caplog):
    caplog.set_level("INFO", "tomogpu")
    scan = simulated("stack")
    out = tmp_path / "x.1.NPY.gz"
    result = tg.reconstruct(scan, out=out, memory=memory, dtype=dtype)
    assert ("slabs" in caplog.text) == bool(memory)
    assert names_in(tmp_path) == [out.name, out.name + ".json"]
    expected = np.asarray(tg.reconstruct(scan, out=tmp_path / "x.npy", memory=memory, dtype=dtype))
    assert np.array_equal(gzipped.values_in(out), expected)
    assert np.array_equal(result, expected)
    with pytest.raises(FileExistsError):
        tg.reconstruct(scan, out=out)


def test_a_new_format_is_known_everywhere(added, tmp_path):
    save(out := tmp_path / "x.npy.gz")
    assert formats.written_suffixes().endswith(".npy or .npy.gz")
    assert volumes.is_volume(out)
    assert example_files(tmp_path) == [out]
    for path in (out, tmp_path):
        assert np.array_equal(tg.load(path).projections, VOLUME)
    with pytest.raises(ValueError, match=r"must end in .* or \.npy\.gz$"):
        volumes.check_output(tmp_path / "x.gz", overwrite=False)


def test_a_conversion_that_was_cut_short_is_repeated(added, tmp_path, monkeypatch):
    def cut_short(path, slices, record):
        path.write_bytes(b"half")
        raise KeyboardInterrupt

    draft = volumes.Draft(tmp_path / "x.npy.gz", tmp_path / "draft")
    draft.fill(VOLUME, tg.Grid(VOLUME.shape), "mm", {})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(gzipped, "WRITER", replace(gzipped.WRITER, convert=cut_short))
        draft.publish()
    assert not draft.path.exists()
    for _ in range(2):
        draft.publish()
        assert names_in(tmp_path) == ["x.npy.gz", "x.npy.gz.json"]
        assert np.array_equal(volumes.opened(draft.path)[0], VOLUME)


def test_a_format_that_holds_its_record_leaves_the_side_file_alone(added, tmp_path, monkeypatch):
    monkeypatch.setattr(gzipped, "WRITER", replace(gzipped.WRITER, has_side_file=False))
    (other := tmp_path / "x.npy.gz.json").write_text("another program's")
    save(tmp_path / "x.npy.gz")
    assert names_in(tmp_path) == ["x.npy.gz", other.name]
    assert other.read_text() == "another program's"


def test_raw_slices_need_room_even_if_they_will_be_compressed(added, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=2**20))
    volumes.check_room(tmp_path / "x.zarr", 2**22)
    with pytest.raises(OSError, match="needs 4 MiB"):
        volumes.check_room(tmp_path / "x.npy.gz", 2**22)


@pytest.mark.parametrize(("name", "foreign"), [("slices", "2024"), ("x.zarr", "slice_1.tif")])
def test_a_folder_is_replaced_only_if_it_holds_its_own_format_alone(name, foreign, tmp_path):
    save(out := tmp_path / name)
    (out / ".DS_Store").touch()
    volumes.check_output(out, overwrite=True)
    (out / foreign).touch()
    with pytest.raises(IsADirectoryError, match=f"also holds {foreign}"):
        volumes.check_output(out, overwrite=True)
