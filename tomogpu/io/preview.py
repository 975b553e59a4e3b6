"""One picture of a volume: three orthogonal slices, a scale bar and a histogram."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from tomogpu.backends import Array
from tomogpu.common.output import whole_file
from tomogpu.geometry.grid import Grid, as_volume
from tomogpu.io.outputs import Output, Outputs


def _sections(volume: Array) -> tuple[list[np.ndarray], np.ndarray]:
    """Return the three middle planes of a volume and a sample of its values, reading a slice at a time."""
    volume = volume if len(volume.shape) == 3 else np.asarray(volume)[None]
    nz, ny, nx = volume.shape
    parts = []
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
    grid = as_volume(grid)
    unit = unit or "pixels"
    low, high = map(float, np.quantile(sample.astype(np.float32), (0.001, 0.999)))
    axes = range(3 if grid.shape[0] > 1 else 1)
    figure = Figure(figsize=(4.2 * (len(axes) + 1), 4.4), layout="constrained")
    *panels, histogram = figure.subplots(1, len(axes) + 1)
    for axis, panel in zip(axes, panels, strict=True):
        tall, wide = (grid.shape[a] * grid.voxel_size[a] for a in range(3) if a != axis)
        middle = grid.shape[axis] // 2
        thin = tall < wide / 8
        # A thin stack is stretched, to be seen at all.
        shown = {"extent": (0, wide, 0, tall), "aspect": wide / tall / 8 if thin else 1}
        panel.imshow(planes[axis], cmap="gray", vmin=low, vmax=high, **shown)
        panel.set_title(f"{'zyx'[axis]} = {middle}{', stretched' if thin else ''}")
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


def _write(path: Path, outputs: Outputs) -> None:
    draw(path, *_sections(outputs.volume), outputs.grid, outputs.unit, outputs.scaled)


def _was_drawn(path: Path) -> bool:
    """A picture that was measured is never replaced by a run that is resumed."""
    with path.open("rb") as file:
        return b"Software\0Matplotlib" in file.read(1024)


PICTURE = Output(".png", _write, _was_drawn)
