"""Nothing that a run reads is ever replaced."""

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from skimage.io import imsave

from tests.support.discs import DARK, DEGREES, FLAT, Y, counts, exchange, frames, hdf5
from tests.support.files import run


@pytest.mark.parametrize("force", [["--resume"], ["--overwrite"], ["--resume", "--overwrite"]])
@pytest.mark.parametrize(
    "command",
    [
        "sino.png -o sino.tif --preview",
        "stack.tif -o stack.tif",
        "stack.tif -o link.tif",
        "stack.tif -o twin.tif",
        "stack.tif -o flat.npy --flats flat.npy",
        "stack.tif -o x.npy --angles x.npy.json",
        "scan -o scan/p3.tif",
        "scan -o scan/dark.tif",
        "scan -o scan",
        "linked.h5 -o raw.h5",
        "linked.h5 -o master.h5",
        "tilts.mrc -o tilts.mrc",
        "y.tif.unfinished/stack.tif -o y.tif",
    ],
)
def test_no_input_is_replaced(command, force, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    imsave("sino.png", counts()[:, 4], check_contrast=False)
    frames("stack.tif", [counts()], tmp_path)
    frames("y.tif.unfinished/stack.tif", [counts()], tmp_path)
    (tmp_path / "link.tif").symlink_to("stack.tif")
    (tmp_path / "twin.tif").hardlink_to("stack.tif")
    np.save("flat.npy", FLAT)
    np.savetxt("x.npy.json", DEGREES)
    frames("scan/p{}.tif", counts(), tmp_path)
    tifffile.imwrite("scan/dark.tif", DARK)
    (tmp_path / "scan/tomogpu.json").write_text("{}")
    hdf5("raw.h5", {"frames": counts()})
    hdf5("master.h5", {"frames": h5py.ExternalLink("raw.h5", "frames")})
    exchange("linked.h5", data=h5py.ExternalLink("master.h5", "frames"))
    mrcfile.write("tilts.mrc", Y)

    def contents():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before, done = contents(), run("reconstruct", "--angles", "0:180", *command.split(), *force)
    assert done.exit_code == 1
    assert "holds the scan itself" in done.stderr
    assert contents() == before


@pytest.mark.parametrize("name", ["x", "x.zarr"])
def test_a_user_s_file_in_an_earlier_output_is_kept(name, tmp_path):
    command = "reconstruct", exchange(tmp_path / "a.h5"), "-o", tmp_path / name, "--overwrite"
    assert run(*command).exit_code == run(*command).exit_code == 0
    (tmp_path / name / "notes.txt").touch()
    assert "also holds notes.txt" in run(*command).stderr
    assert (tmp_path / name / "notes.txt").exists()
