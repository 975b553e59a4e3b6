"""The page's plots, as SVG."""

import io

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from benchmarks.report.runs import Result, duels, lead_of, limit_of, share_of_limit
from benchmarks.report.tables import Races, duration, number

OURS, THEIRS = "#1a7f64", "#c2571a"
_STEPS = {"forward": "Forward", "adjoint": "Adjoint", "fbp": "FBP and FDK"}
_PLAIN = FuncFormatter(lambda value, _: f"{value:g}")
_STYLE = {"svg.fonttype": "none", "text.parse_math": False, "font.size": 9.5}
_STYLE |= {"axes.spines.top": False, "axes.spines.right": False}


def _svg(figure: Figure) -> str:
    figure.savefig(text := io.StringIO(), format="svg", metadata={"Date": None, "Creator": None})
    return text.getvalue()[text.getvalue().index("<svg") :]


def _bars(count: int):
    figure = Figure(figsize=(11, 0.7 + 0.24 * count), layout="constrained")
    axes = figure.subplots()
    axes.set_ylim(count - 0.4, -0.6)
    return figure, axes


@matplotlib.rc_context(_STYLE)
def winners(races: Races) -> str:
    """Return a bar for each race against a peer, from a tie to the ratio."""
    if not (pairs := sorted(duels(races), key=lambda pair: pair[1].by)):
        return ""
    figure, axes = _bars(len(pairs))
    ratios = [peer.seconds / ours.seconds for ours, peer in pairs]
    for row, ((ours, peer), ratio) in enumerate(zip(pairs, ratios, strict=True)):
        axes.barh(row, ratio - 1, left=1, color=OURS if ratio >= 1 else THEIRS)
        verdict = f"{'tomogpu' if ratio >= 1 else peer.by}, {number(max(ratio, 1 / ratio))} × as fast"
        times = f"{duration(ours.seconds)} : {duration(peer.seconds)}"
        axes.text(1.05 * max(ratio, 1), row, f"{verdict}  ({times})", va="center")
    axes.set_yticks(range(len(pairs)), [f"{ours.work}  —  against {peer.by}" for ours, peer in pairs])
    axes.set_xscale("log")
    axes.set_xlim(min(0.8, 0.8 * min(ratios)), 3 * max(*ratios, 2) ** 2)
    axes.axvline(1, color="0.2", linewidth=1)
    axes.xaxis.set_major_formatter(_PLAIN)
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set_xlabel("The peer's time over ours")
    return _svg(figure)


def _steps_of(races: Races) -> list[Result]:
    return [lead for sides in races.values() if (lead := lead_of(sides)) and "step" in lead.facts]


@matplotlib.rc_context(_STYLE)
def growth(races: Races) -> str:
    """Return the time and the rate of each step, by the grid's width."""
    if not (results := sorted(_steps_of(races), key=lambda result: result.facts["size"])):
        return ""
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    panels = figure.subplots(2, 3, sharex=True, sharey="row")
    series = list(dict.fromkeys(result.facts["series"] for result in results))
    lines = {}
    for (time, rate), (step, title) in zip(panels.T, _STEPS.items(), strict=True):
        for k, name in enumerate(series):
            own = [result for result in results if (result.facts["series"], result.facts["step"]) == (name, step)]
            sizes = [result.facts["size"] for result in own]
            (lines[name],) = time.plot(sizes, [result.seconds for result in own], "o-", color=f"C{k}")
            rate.plot(sizes, [result.rate for result in own], "o-", color=f"C{k}")
        time.set(title=title, yscale="log")
        rate.set(xscale="log", xlabel="Width, in voxels")
        rate.xaxis.set_major_locator(LogLocator(2))
        for axis in (rate.xaxis, time.yaxis):
            axis.set_major_formatter(_PLAIN)
            axis.set_minor_formatter(NullFormatter())
    times = np.log10([result.seconds for result in results])
    panels[0, 0].set(ylabel="Seconds", ylim=(10 ** np.floor(times.min() - 0.05), 10 ** np.ceil(times.max() + 0.05)))
    panels[1, 0].set(ylabel="Billion updates a second", ylim=(0, None))
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=4, frameon=False)
    return _svg(figure)


@matplotlib.rc_context(_STYLE)
def shares(races: Races) -> str:
    """Return a bar for each step, in the largest problem of each beam."""
    limit = limit_of(races)
    results = sorted(_steps_of(races), key=lambda result: result.facts["size"])
    largest = {(own.facts["series"], own.facts["step"]): own for own in results if share_of_limit(own, limit)}
    if not largest:
        return ""
    shown = [largest[key] for key in sorted(largest, key=lambda key: (key[0], list(_STEPS).index(key[1])))]
    figure, axes = _bars(len(shown))
    percents = [100 * share_of_limit(result, limit) for result in shown]
    axes.bar_label(axes.barh(range(len(shown)), percents, color=OURS), fmt="%.0f %%", padding=3)
    axes.set_yticks(range(len(shown)), [result.work for result in shown])
    axes.set(xlim=(0, max(100, *percents)), xlabel="Percent of the limit")
    return _svg(figure)
