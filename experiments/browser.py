"""How soon the browser shows a new centre's slice, and a large volume.

Run ``python -m experiments.browser``. It needs Chromium, and 5 GB in the temporary folder.
"""

import os
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

import tomogpu as tg
from experiments.drawing import table
from tests.support.served import browser_page, choose, idle, served
from tomogpu.io import exchange, volumes

# Types a centre, and resolves with the seconds until the frame that shows its slice has been drawn.
NEW_CENTRE = """text => new Promise(done => {
    const start = performance.now(), field = document.querySelector("#setting-center");
    const shown = () => requestAnimationFrame(() => setTimeout(() => done((performance.now() - start) / 1000)));
    const after = document.querySelector("#scan-viewers").lastChild;
    new MutationObserver(shown).observe(after, {attributeFilter: ["data-flags"]});
    field.value = text;
    field.onchange();
})"""


def centre(page, folder):
    beam = tg.ParallelBeam(np.arange(1500) * np.pi / 1500, 2048, center=1030)
    A = tg.Projector(beam)
    y = tg.simulate.project_exactly(tg.simulate.shepp_logan(tg.Grid((1800, 1800))), beam) / 500
    counts = np.random.default_rng(0).poisson(2e4 * np.exp(-y)[:, None], (1500, 16, 2048)).astype(np.uint16)
    exchange.write(folder / "wide.h5", tg.ParallelBeam(beam.angles, (16, 2048), center=1030), counts, 2e4)
    choose(page, "#open-scan", "wide.h5")
    shown, alone = [], []
    for k in range(9):
        shown.append(page.evaluate(NEW_CENTRE, str(1026 + k)))
        idle(page)
        start = time.perf_counter()
        tg.dfi(A, y)
        alone.append(time.perf_counter() - start)
    return f"{np.median(shown):.2f} s; its DFI alone takes {np.median(alone):.2f} s"


def volume(page, server):
    image = tg.simulate.phantom("shepp-logan", tg.Grid((1024, 1024)))
    volumes.save(
        path := server.folder / "large.tif", np.broadcast_to(image, (1024,) * 3), tg.Grid((1024,) * 3), None, {}
    )
    with path.open("rb") as file:  # so that it is read from the disk
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
    page.click("nav >> text=Volume")
    page.click("#open-volume")
    page.fill("#picker[open] input", "large.tif")
    start = time.perf_counter()
    page.keyboard.press("Enter")
    page.wait_for_selector("#volume-viewers figure:last-child output:not(:empty)")
    first = time.perf_counter() - start
    idle(page)
    whole, status = time.perf_counter() - start, Path(f"/proc/{server.process.pid}/status").read_text()
    peak = int(status.split("VmHWM:")[1].split()[0]) / 1000
    tabs = [
        child for child in psutil.Process().children(recursive=True) if "--type=renderer" in " ".join(child.cmdline())
    ]
    tab = max(child.memory_full_info().uss for child in tabs) / 1e6
    return (
        f"{first:.1f} s, and {whole:.0f} s until all is read; {peak:.0f} MB in the server and {tab:.0f} MB in the tab"
    )


if __name__ == "__main__":
    rows = []
    with tempfile.TemporaryDirectory() as name:
        with served(Path(name)) as server, browser_page(server.address, 1920, 1080) as page:
            rows.append(("A new centre's slice, 2,048 wide from 1,500 views", centre(page, server.folder)))
        with served(Path(name)) as server, browser_page(server.address, 1920, 1080) as page:
            rows.append(("Three planes of a 1024³ volume, from the disk", volume(page, server)))
    table(["Work", "Result"], rows)
