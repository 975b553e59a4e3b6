"""The pages in Chromium, on measured scans."""

import importlib.util
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from PIL import Image

import tomogpu as tg
from tests.support.cases import error
from tests.support.discs import BEAM, DEGREES, Y, hdf5
from tests.support.files import exchange_file
from tests.support.served import BROWSER, browser_page, choose, idle, served, set_flags

pytestmark = pytest.mark.long
CYLINDER = {"angles": "0:-360", "axis": "horizontal", "source_axis": "30.87", "source_detector": "45.77"}
CYLINDER |= {"pixel_size": "0.037026", "unit": "cm", "binning": "2", "filter": "hann"}


@pytest.fixture
def page(tmp_path):
    if not (BROWSER and importlib.util.find_spec("playwright")):
        lacking = pytest.fail if os.environ.get("TOMOGPU_NEEDS_BROWSER") else pytest.skip
        lacking("it needs Playwright, from the dev extra, and Chromium: apt-get install chromium")
    with served(tmp_path) as server, browser_page(server.address) as page:
        page.server, hosts = server, set()
        page.on("request", lambda request: hosts.add(request.url.split("/")[2]))
        yield page
        assert not page.errors and hosts <= {f"127.0.0.1:{server.port}"}


def drawn(page, selector):
    """Return the red values on each canvas that is in sight."""
    script = (
        "c => Array.from(c.getContext('2d').getImageData(0, 0, c.width, c.height).data.filter((_, k) => k % 28 == 0))"
    )
    idle(page)
    page.evaluate("() => new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return [np.array(canvas.evaluate(script)) for canvas in page.locator(f"{selector} canvas:visible").all()]


def has_pictures(page, selector, count):
    return [len(np.unique(values)) > 2 for values in drawn(page, selector)] == [True] * count


def made_and_viewed(page, folder):
    """Run the open scan with the tab reloaded on the way, compare with the shown command's volume, and view it."""
    command = page.text_content("#command")
    page.click("text=Run it…")
    page.click("#start")
    page.wait_for_selector(".run")
    page.reload()
    page.wait_for_selector(".run[data-state=done]")
    (path,) = folder.glob("*-volume.tif")
    volume = tifffile.imread(path)
    subprocess.run(f"{sys.executable} -m {command} --overwrite -q", shell=True, cwd=folder, check=True)
    np.testing.assert_array_equal(tifffile.imread(path), volume)
    page.click(".run button:text('View')")
    page.wait_for_selector("#volume-viewers canvas")
    assert has_pictures(page, "#volume-viewers", 3 if volume.ndim == 3 else 1)
    return volume


def test_the_tooth(page, data, tmp_path):
    shutil.copy(data / "tooth/tooth.h5", tmp_path)
    choose(page, "#open-scan", "tooth.h5")
    assert "center 295." in page.text_content("#facts") and has_pictures(page, "#page-scan", 5)
    for mode in "view", "row":
        page.click(f"#modes [value={mode}]")
        assert has_pictures(page, "#scan-viewers", 1)
    page.click("#modes [value=sweep]")
    page.click("#sweep button")
    assert has_pictures(page, "#scan-viewers", 9)
    page.click("#scan-viewers [aria-label='Centre 297']")
    set_flags(page, rings="on")
    assert "--center 297 --rings" in page.text_content("#command") and "center=297.0" in page.text_content("#python")
    assert not np.array_equal(*drawn(page, "#scan-viewers"))
    choose(page, "#save-recipe", "tooth.json")
    page.click("#reset")
    choose(page, "#load-recipe", "tooth.json")
    assert page.input_value("#setting-center") == "297"
    shown = page.text_content("#scan-viewers figure:last-child output")
    volume = made_and_viewed(page, tmp_path)
    assert shown == page.text_content("#volume-viewers output") and shown.startswith("320, 320: ")
    assert float(shown.split()[-1]) == pytest.approx(volume[1, 320, 320], rel=1e-3)


def test_a_stack_of_sinograms_with_a_table_and_several_centres(page, tmp_path):
    hdf5(tmp_path / "lab.h5", {"a/stack": Y.swapaxes(0, 1), "b/stack": Y})
    rows = sorted(f"{k},{angle},21.5" for k, angle in enumerate(DEGREES))
    (tmp_path / "angles.csv").write_text("\n".join(["frame,angle,temperature", *rows]))
    choose(page, "#open-scan", "lab.h5")
    assert "--dataset" in page.text_content("#error")
    set_flags(page, dataset="a/stack", angles="0:180")
    set_flags(page, layout="row,view,column", pixel_size="2,1")
    assert "90 x 8 x 64" in page.text_content("#facts")
    set_flags(page, angles="angles.csv")
    assert "center 33.2" in page.text_content("#facts") and has_pictures(page, "#page-scan", 5)
    set_flags(page, center="32.2:34.2:0.5")
    assert not page.is_visible("#error")
    stack = made_and_viewed(page, tmp_path)
    assert np.argmin([error(image, tg.fbp(tg.Projector(BEAM), Y)[4]) for image in stack]) == 2


def test_the_cylinder(page, data, tmp_path):
    shutil.copytree(data / "cylinder/frames", tmp_path / "frames")
    choose(page, "#open-scan", "frames")
    assert "pass --angles" in page.text_content("#error")
    set_flags(page, **CYLINDER)
    assert not page.is_visible("#error") and "cone beam" in page.text_content("#facts")
    assert "no flat field" in page.text_content("#messages .warning")
    volume = made_and_viewed(page, tmp_path)
    page.focus("#volume-viewers figure:nth-child(2) canvas")
    for key in "Shift+ArrowDown", "ArrowLeft", "+":
        page.keyboard.press(key)
    z, y, x = np.array(volume.shape) // 2 + (10, 0, -1)
    drawn(page, "#volume-viewers")
    for text, place in zip(
        page.locator("#volume-viewers output").all_inner_texts(), [(y, x), (z, x), (z, y)], strict=True
    ):
        assert text.startswith("{}, {}: ".format(*place))
        assert float(text.split()[-1]) == pytest.approx(volume[z, y, x], rel=1e-3)


def test_a_helsinki_scan(page, data, tmp_path):
    shutil.copy(data / "htc2022/htc2022_ta_full.mat", tmp_path / "ta.mat")
    choose(page, "#open-scan", "ta.mat")
    set_flags(page, views="0:121", binning="4", method="segment")
    page.click("nav >> text=Run")
    page.check("#with-confidence")
    page.click("nav >> text=Scan")
    assert set(np.unique(made_and_viewed(page, tmp_path))) == {0, 1}
    assert "label 1" in page.text_content("#volume-viewers output") and "% sure" in page.text_content(
        "#volume-viewers output"
    )
    (both,) = drawn(page, "#volume-viewers")
    page.click("#overlay-confidence")
    assert both.sum() > drawn(page, "#volume-viewers")[0].sum()
    choose(page, "#overlay-confidence", "ta-volume.tif")
    assert "holds labels, not confidence" in page.text_content("#error")


def test_an_experiment(page, tmp_path):
    Image.fromarray(np.pad(np.full((20, 30), 255, np.uint8), 9)).save(tmp_path / "bar.png")
    page.click("nav >> text=Experiment")
    page.fill("[name=size]", "64")
    page.click("#plan .primary")
    assert has_pictures(page, "#experiment-charts", 3) and page.locator("[data-state=done]").count() == 6
    first = drawn(page, "#experiment-viewers")
    choose(page, "#pick-image", "bar.png")
    page.click("#plan .primary")
    assert not any(map(np.array_equal, first, drawn(page, "#experiment-viewers")))
    assert "SSIM 1.00" in page.text_content("#experiment-viewers figure:last-child p")


def test_names_and_metadata_stay_text(page, tmp_path):
    tag = "<img src=x onerror=document.title='owned'>"
    exchange_file(tmp_path / f"{tag}$(touch owned).h5")
    page.click("#open-scan")
    page.click("#picker li button")
    idle(page)
    set_flags(page, unit=tag)
    assert tag in page.text_content("#scan-name") and tag in page.text_content("#facts")
    set_flags(page, center=tag)
    assert tag in page.text_content("#error")
    set_flags(page, center="")
    made_and_viewed(page, tmp_path)
    assert tag in page.text_content("#volume-facts")
    assert not page.locator("img[src=x]").count() and page.title() != "owned" and not (tmp_path / "owned").exists()


def test_the_keyboard_is_enough_and_a_slider_queues_nothing(page, tmp_path):
    def tab_to(selector):
        for _ in range(120):
            page.keyboard.press("Tab")
            if page.evaluate("selector => document.activeElement.matches(selector)", selector):
                return
        pytest.fail(f"Tab never reaches {selector}")

    exchange_file(tmp_path / "scan.h5")
    tab_to("#open-scan")
    page.keyboard.press("Enter")
    page.wait_for_selector("#picker li button:focus")
    page.keyboard.press("Enter")
    idle(page)
    tab_to("#settings [type=range]")
    page.keyboard.press("ArrowRight")
    idle(page)
    assert "--center 21.25" in page.text_content("#command")

    asked = []
    page.on("request", lambda request: request.url.endswith("slice") and asked.append(request.post_data_json))
    page.evaluate(
        "() => { const s = document.activeElement; for (let k = 0; k < 40; k++) { s.stepUp(); s.oninput(); } }"
    )
    idle(page)
    assert [request["flags"]["center"] for request in asked] == ["21.5", "31.25"]

    for selector in "#modes [value=sweep]", "#sweep button", ".choice canvas", "a.button", "#start":
        tab_to(selector)
        page.keyboard.press("Enter")
        idle(page)
    assert "--center 27.5" in page.server.finished()[0]["command"] and (tmp_path / "scan-volume.tif").exists()
