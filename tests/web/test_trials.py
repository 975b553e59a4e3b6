"""Whatever was tried before, the browser's slice is the one that the command makes."""

import numpy as np
import pytest
import tifffile

import tomogpu as tg
from tests.support import instruments
from tests.support.files import exchange_file, run
from tests.support.served import served
from tomogpu.calibrate import views
from tomogpu.io import exchange
from tomogpu.web.folder import Folder
from tomogpu.web.scan import ScanPage, one_slice

ANGLES = np.arange(96) * np.pi / 48
# A flag's texts. An empty one takes it away again.
CHOICES = {
    "method": ["fbp", "sirt", "cgls"],
    "center": ["31", "32.5", "auto", ""],
    "binning": ["2", ""],
    "hardening": ["auto", "auto", "1,0.1", ""],
    "rings": ["on", "off"],
    "outliers": ["on", "off"],
    "pad": ["6", ""],
    "roll": ["1", "auto", ""],
    "views": ["0:96:2", "0:80", ""],
    "drop_views": ["3,17:20", "none", ""],
    "angles": ["0:360", "0:-360", ""],
    "flats": ["45000", ""],
    "darks": ["300", ""],
    "follow_beam": ["on", "off", ""],
    "size": ["40", ""],
    "voxel_size": ["1.5", ""],
    "pixel_size": ["1.2", ""],
}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("trials")
    shapes = [tg.simulate.Ellipsoid(0.04, (1, -2, 0), (22, 19, 60)), tg.simulate.Ellipsoid(-0.04, (7, 3, 1), 4)]
    beams = {
        "parallel.h5": tg.ParallelBeam(ANGLES, (16, 64), center=32),
        "cone.h5": tg.ConeBeam(ANGLES, (16, 64), center=32, source_axis=300, source_detector=330),
    }
    for name, beam in beams.items():
        y = instruments.two_energies(tg.simulate.project_exactly(shapes, beam))
        exchange.write(folder / name, beam, np.random.default_rng(0).poisson(5e4 * np.exp(-y)), 5e4)
    with served(folder) as server:
        yield server


@pytest.mark.parametrize("seed", [*range(2), *(pytest.param(seed, marks=pytest.mark.long) for seed in range(2, 20))])
def test_one_setting_after_another(server, seed, monkeypatch, recwarn):
    monkeypatch.chdir(server.folder)
    random = np.random.default_rng(seed)
    scan = ["parallel.h5", "cone.h5"][seed % 2]
    flags = {"hardening": "auto"}
    shown = 0
    for name in random.permutation([*CHOICES, "binning", "center"]).tolist():
        flags[name] = str(random.choice([text for text in CHOICES[name] if text != flags.get(name, "")]))
        flags["iterations"] = "" if flags.get("method", "fbp") == "fbp" else "2"
        flags = {name: text for name, text in flags.items() if text}
        z = int(random.integers(4))
        answer = server.ask("scan/slice", scan=scan, flags=flags, z=z)
        command = server.ask("scan/command", scan=scan, flags=flags, output="x.tif")["command"]
        made = run(*command.split()[1:], "--slices", z, "--overwrite")
        if "error" in answer:
            assert answer["error"] in made.stderr
            del flags[name]
            continue
        np.testing.assert_array_equal(answer["image"], tifffile.imread("x.tif").squeeze(), str(flags))
        shown += 1
    assert shown > 12


@pytest.mark.filterwarnings("ignore:the views fit far better with the centre")
def test_a_new_centre_reads_no_sinogram_again(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exchange_file(tmp_path / "scan.h5")
    page = ScanPage(Folder(tmp_path))
    looks = []
    spread = views.spread
    monkeypatch.setattr(views, "spread", lambda *work: looks.append(work) or spread(*work))
    requests = [{"scan": "scan.h5", "flags": {"center": text}, "z": 2} for text in ("21", "22")]
    images = [page.in_turn(one_slice, request)["image"] for request in requests]
    assert len(looks) == 1 and np.array_equal(images[1], tg.reconstruct("scan.h5", center=22)[2])
