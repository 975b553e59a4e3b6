"""Figures and tables for the experiments."""

import numpy as np
from matplotlib.figure import Figure


def pictures(path, rows, size=2.2, low=0.0, high=1.0):
    """Draw rows of images; each row maps titles to images."""
    figure = Figure(figsize=(size * len(rows[0]), (size + 0.25) * len(rows)), layout="constrained")
    for line, row in zip(figure.subplots(len(rows), len(rows[0]), squeeze=False), rows, strict=True):
        for axes, (title, image) in zip(line, row.items(), strict=True):
            axes.imshow(image, cmap="gray", vmin=low, vmax=high)
            axes.set_title(title, fontsize=9)
            axes.set_axis_off()
    figure.savefig(path, dpi=80)


def curves(path, panels, ylabel, top=100, columns=None):
    """Draw panels of curves; each is (title, x label, x values, {name: y values})."""
    columns = columns or len(panels)
    lines = -(-len(panels) // columns)
    figure = Figure(figsize=(3.4 * columns, 2.9 * lines), layout="constrained")
    for axes, (title, xlabel, xs, series) in zip(np.ravel(figure.subplots(lines, columns)), panels, strict=False):
        for name, ys in series.items():
            axes.plot(xs[: len(ys)], ys, marker="." if len(xs) < 15 else None, label=name)
        axes.set(title=title, xlabel=xlabel, ylabel=ylabel)
        axes.set_yscale("symlog", linthresh=top / 1000)
        axes.set_ylim(0, top)
        if list(series) != list(panels[0][3]):
            axes.legend(fontsize=7)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=8)
    figure.savefig(path, dpi=80)


def table(header, rows):
    """Print a Markdown table."""
    for cells in (header, ["---"] * len(header), *rows):
        print(f"| {' | '.join(map(str, cells))} |")
    print(flush=True)
