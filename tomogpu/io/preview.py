"""One picture of a volume: three orthogonal slices, a scale bar and a histogram."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tomogpu.common.output import check_target, whole_file
from tomogpu.geometry.grid import Grid, as_volume


def check_picture(path: Path, overwrite: bool, resume: bool = False) -> None:
    """Refuse a name for the picture. A run that is resumed may replace only one that was drawn, not measured."""
    if resume and path.is_file():
        with path.open("rb") as file:
            overwrite |= b"Software\0Matplotlib" in file.read(1024)
    check_target(path, (".png",), overwrite)


def sections(volume: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the three middle planes of a volume and a sample of its values, reading a slice at a time."""
    volume = volume if len(volume.shape) == 3 else np.asarray(volume)[None]
    (nz, ny, nx), parts = volume.shape, []
    for z in range(0, nz, nz // 512 + 1):
        image = volume[z]
        parts.append(
            (image[ny // 2].copy(), image[:, nx // 2].copy(), image[:: ny // 128 + 1, :: nx // 128 + 1].copy())
        )
    front, side, sample = map(np.array, zip(*parts, strict=True))
    return [volume[nz // 2], front, side], sample


def draw(
    path: Path, planes: Sequence[np.ndarray], sample: np.ndarray, grid: Grid, unit: str | None, scaled: bool = False
) -> None:
    """Write the picture of a volume's middle planes as PNG. A single slice is shown alone."""
    from matplotlib.figure import Figure

    quantity = (
        f"attenuation per {unit or 'pixel'}" if sample.dtype.kind == "f" else "stored value" if scaled else "label"
    )
    grid, unit = as_volume(grid), unit or "pixels"
    low, high = map(float, np.quantile(sample.astype(np.float32), (0.001, 0.999)))
    axes = range(3 if grid.shape[0] > 1 else 1)
    figure = Figure(figsize=(4.2 * (len(axes) + 1), 4.4), layout="constrained")
    *panels, histogram = figure.subplots(1, len(axes) + 1)
    for axis, panel in zip(axes, panels, strict=True):
        tall, wide = (grid.shape[a] * grid.voxel_size[a] for a in range(3) if a != axis)
        middle, thin = grid.shape[axis] // 2, tall < wide / 8
        # A thin stack is stretched, to be seen at all.
        shown = {"extent": (0, wide, 0, tall), "aspect": wide / tall / 8 if thin else 1}
        panel.imshow(planes[axis], cmap="gray", vmin=low, vmax=high, **shown)
        panel.set_title(f"{'zyx'[axis]} = {middle}{', stretched' * thin}")
        panel.set_axis_off()
        if not axis:
            decade = 10 ** np.floor(np.log10(wide / 4))
            bar = decade * max(step for step in (1, 2, 5) if step * decade <= wide / 4 * 1.0001)
            panel.plot([0.04 * wide, 0.04 * wide + bar], [0.04 * tall] * 2, color="gold", linewidth=3)
            panel.text(0.04 * wide, 0.06 * tall, f"{bar:g} {unit}", color="gold", parse_math=False)
    histogram.hist(sample.ravel(), 128, log=True, color="0.3")
    histogram.set_xlabel(quantity, parse_math=False)
    histogram.set_title("Histogram")
    histogram.locator_params(axis="x", nbins=5)
    with whole_file(path) as partial:
        figure.savefig(partial, format="png", dpi=100)
