"""The paper's figures, and one for peeking, from a calibration. Needs the `plot` extra."""

from collections.abc import Sequence
from os import PathLike
from statistics import NormalDist

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator, NullLocator, PercentFormatter

from monitor.calibration.results import METHOD_NAMES, Calibration, ObservedCoverage, Spread

# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = {
    "binomial": "#D55E00",
    "clt": "#009E73",
    "percentile": "#E69F00",
    "bootstrap_clt": "#0072B2",
    "sequential": "#CC79A7",
}
_GREY = "#B8BEC6"
_TARGET = "#555555"
_MOST_BARS = 40


def save_plot(calibration: Calibration, path: str | PathLike[str]) -> None:
    """Six panels for each metric. The file's suffix chooses the format."""
    with rc_context(
        {
            "text.parse_math": False,  # a name may hold dollar signs
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.titlelocation": "left",
            "axes.titlesize": 11,
            "axes.axisbelow": True,
            "figure.constrained_layout.h_pad": 0.1,
            "figure.constrained_layout.w_pad": 0.1,
            "legend.frameon": False,
            "font.size": 9.5,
        }
    ):
        metrics = list(calibration.ready)
        figure = Figure(figsize=(13, 7.4 * len(metrics)), layout="constrained")
        parts = figure.subfigures(len(metrics), squeeze=False)
        for part, metric in zip(parts.flat, metrics, strict=True):
            _draw_metric(part, calibration, metric)
        figure.savefig(path, dpi=110)


def _draw_metric(figure: SubFigure, calibration: Calibration, metric: str) -> None:
    figure.suptitle(
        f"{metric}: {calibration.tests:,} blank tests on {calibration.users:,} users",
        fontsize=13,
        fontweight="bold",
    )
    panels = figure.subplots(2, 3).flat
    rows = [row for row in calibration.coverage if row.metric == metric]
    fewest = min(row.replicates for row in rows if row.replicates)
    _user_totals(panels[0], calibration.spreads[metric])
    _effects(panels[1], calibration.spreads[metric])
    without_bootstrap = [row for row in rows if row.replicates is None]
    _by_level(panels[2], calibration, without_bootstrap, "Coverage without a bootstrap")
    with_fewest = [row for row in rows if row.replicates == fewest]
    _by_level(panels[3], calibration, with_fewest, f"Coverage with M = {fewest}")
    _by_replicates(panels[4], calibration, rows)
    _false_alarms(panels[5], calibration, metric)


def _user_totals(axes: Axes, spread: Spread) -> None:
    axes.set(title="Users with a total other than zero", xlabel=spread.numerator, ylabel="users")
    totals = spread.user_totals[spread.user_totals != 0]
    if not len(totals):
        return
    low, high = totals.min(), totals.max()
    if (totals % 1).any():
        edges = np.linspace(low - abs(low) * 1e-3, high + abs(high) * 1e-3, _MOST_BARS + 1)
    else:  # bars of whole numbers, each as many as the next
        width = np.ceil((high - low + 1) / _MOST_BARS)
        edges = low - 0.5 + width * np.arange(np.ceil((high - low + 1) / width) + 1)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.hist(totals, edges.tolist(), color=_GREY, log=True, rwidth=0.85)
    axes.set_ylim(bottom=0.7)
    axes.yaxis.set_major_formatter("{x:,.0f}")
    axes.yaxis.set_minor_locator(NullLocator())


def _effects(axes: Axes, spread: Spread) -> None:
    axes.set(title="The real noise, and what methods expect", xlabel="absolute effect", yticks=[])
    axes.spines["left"].set_visible(False)
    if not (spread.standard_errors and spread.effects.any()):
        return
    reach = max(np.abs(spread.effects).max(), 3.5 * max(spread.standard_errors.values()))
    edges = np.linspace(-reach, reach, 22).tolist()
    axes.hist(spread.effects, edges, density=True, color=_GREY, rwidth=0.92, label="blank tests")
    effects = np.linspace(-reach, reach, 301)
    for method, se in spread.standard_errors.items():
        density = [NormalDist(0, se).pdf(effect) for effect in effects]
        axes.plot(effects, density, color=_COLOURS[method], label=METHOD_NAMES[method])
    axes.xaxis.set_major_locator(MaxNLocator(5, symmetric=True))
    axes.legend(loc="upper left")


def _by_level(
    axes: Axes, calibration: Calibration, rows: list[ObservedCoverage], title: str
) -> None:
    _target(axes, calibration, *[sorted({row.confidence for row in rows})] * 2)
    _coverage_lines(axes, [(row.confidence, row) for row in rows])
    axes.set(title=title, xlabel="confidence level")
    axes.xaxis.set_major_formatter(PercentFormatter(1))


def _by_replicates(axes: Axes, calibration: Calibration, rows: list[ObservedCoverage]) -> None:
    level = calibration.confidence
    points = [(row.replicates, row) for row in rows if row.replicates and row.confidence == level]
    counts = sorted({count for count, _ in points})
    _target(axes, calibration, counts, [level] * len(counts))
    _coverage_lines(axes, points)
    axes.set(title=f"Coverage at {level * 100:.10g}% against M", xlabel="M", xscale="log")
    axes.set_xticks(counts, map(str, counts))
    axes.xaxis.set_minor_locator(NullLocator())


def _false_alarms(axes: Axes, calibration: Calibration, metric: str) -> None:
    looks = range(calibration.looks + 1)
    axes.axhline(1 - calibration.confidence, color=_TARGET, ls="--", lw=1, label="allowed")
    for row in calibration.false_alarms:
        if row.metric == metric:
            name, colour = METHOD_NAMES[row.method], _COLOURS[row.method]
            axes.plot(looks, (0, *row.by_look), color=colour, label=name)
    axes.set(title="Blank tests that have ever alarmed", xlabel="looks", ylim=(0, None))
    _percent_axis(axes)
    axes.legend(loc="center right")


def _target(
    axes: Axes, calibration: Calibration, places: Sequence[float], levels: Sequence[float]
) -> None:
    chance = np.array([2 * calibration.sampling_error(level) for level in levels])
    axes.fill_between(places, levels - chance, levels + chance, color=_GREY, alpha=0.4, lw=0)
    axes.plot(places, levels, color=_TARGET, ls="--", lw=1, label="target ± chance")


def _coverage_lines(axes: Axes, points: Sequence[tuple[float, ObservedCoverage]]) -> None:
    for method, name in METHOD_NAMES.items():
        line = [(x, r.observed) for x, r in points if r.method == method and r.observed is not None]
        if line:
            axes.plot(*zip(*line, strict=True), "o-", ms=4, color=_COLOURS[method], label=name)
    axes.set_ylabel("intervals that held zero")
    _percent_axis(axes)
    axes.legend(loc="lower right")


def _percent_axis(axes: Axes) -> None:
    axes.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda share, _: f"{share * 100:.4g}%")
    axes.grid(axis="y", color="#EEEEEE")
