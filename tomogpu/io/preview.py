"""One picture of a volume: three orthogonal slices, a scale bar and a histogram."""

from pathlib import Path

import numpy as np

from tomogpu.geometry.grid import Grid, as_volume
from tomogpu.io.output import whole_file


def draw(path: Path, volume: np.ndarray, grid: Grid, unit: str | None, quantity: str) -> None:
    """Write the picture as PNG. A single slice is shown alone."""
    from matplotlib.figure import Figure

    grid, unit = as_volume(grid), unit or "pixels"
    volume = volume.reshape(grid.shape)
    sample = volume[tuple(slice(None, None, n // 256 + 1) for n in grid.shape)]
    low, high = map(float, np.quantile(sample.astype(np.float32), (0.001, 0.999)))
    axes = range(3 if len(volume) > 1 else 1)
    figure = Figure(figsize=(4.2 * (len(axes) + 1), 4.4), layout="constrained")
    *panels, histogram = figure.subplots(1, len(axes) + 1)
    for axis, panel in zip(axes, panels, strict=True):
        tall, wide = (grid.shape[a] * grid.voxel_size[a] for a in range(3) if a != axis)
        middle, thin = grid.shape[axis] // 2, tall < wide / 8
        # A thin stack is stretched, to be seen at all.
        shown = {"extent": (0, wide, 0, tall), "aspect": wide / tall / 8 if thin else 1}
        panel.imshow(volume.take(middle, axis), cmap="gray", vmin=low, vmax=high, **shown)
        panel.set_title(f"{'zyx'[axis]} = {middle}{', stretched' * thin}")
        panel.set_axis_off()
        if not axis:
            decade = 10 ** np.floor(np.log10(wide / 4))
            bar = decade * max(step for step in (1, 2, 5) if step * decade <= wide / 4 * 1.0001)
            panel.plot([0.04 * wide, 0.04 * wide + bar], [0.04 * tall] * 2, color="gold", linewidth=3)
            panel.text(0.04 * wide, 0.06 * tall, f"{bar:g} {unit}", color="gold")
    histogram.hist(sample.ravel(), 128, log=True, color="0.3")
    histogram.set(xlabel=quantity, title="Histogram")
    histogram.locator_params(axis="x", nbins=5)
    with whole_file(path) as partial:
        figure.savefig(partial, format="png", dpi=100)
