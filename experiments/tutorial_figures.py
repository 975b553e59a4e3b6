"""The pictures of the tutorial, and the README's screenshot.

Run ``python -m experiments.tutorial_figures FOLDER`` with ``TOMOGPU_DATA`` set. The screenshot needs Chromium.
"""

import os
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import tomogpu as tg
from experiments.drawing import pictures
from tests.support.served import browser_page, choose, idle, served, set_flags

GEOMETRY = {"angles": "0:-360", "source_axis": 30.87, "source_detector": 45.77, "pixel_size": 0.037026, "unit": "cm"}
STEPS = {
    "The geometry alone": {},
    "--axis horizontal": {"axis": "horizontal"},
    "--rings --roll auto": {"rings": True, "roll": "auto"},
    "--filter hann": {"filter": "hann"},
}


def tutorial(frames, folder, scratch):
    settings, looks = dict(GEOMETRY), {}
    for title, more in STEPS.items():
        settings |= more
        looks[title] = tg.reconstruct(frames, slices=slice(250, 251), **settings)[0]
    pictures(folder / "tutorial-steps.png", [looks], size=3, low=-0.1, high=0.45)
    tg.reconstruct(frames, out=scratch / "a.tif", preview=folder / "tutorial-volume.png", overwrite=True, **settings)


def screenshot(scan, folder, scratch):
    shutil.copy(scan, scratch)
    with served(scratch) as server, browser_page(server.address, 1440, 810) as page:
        choose(page, "#open-scan", scan.name)
        set_flags(page, center="290")
        page.click("#keep")
        set_flags(page, center="296", rings="on", filter="cosine")
        page.focus("#scan-viewers canvas")
        for key in "Shift+ArrowDown", "+", "+":
            page.keyboard.press(key)
        page.evaluate("document.activeElement.blur()")
        idle(page)
        page.screenshot(path=folder / "browser.png")


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    data, folder = Path(os.environ["TOMOGPU_DATA"]), Path(sys.argv[1])
    for draw, source in (tutorial, "cylinder/frames"), (screenshot, "tooth/tooth.h5"):
        with tempfile.TemporaryDirectory() as scratch:
            draw(data / source, folder, Path(scratch))
