"""One column of a log beside its fitted model."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from ccgym.identification.fit import Fit
from ccgym.identification.validation import HALF_WIDTH, FittedColumn, autocorrelation
from ccgym.model.linalg import Array
from ccgym.report.figures.style import BOUND, LITERAL, new_figure, short

_LOG, _MODEL, _HELD_OUT = "#555555", "#0072B2", "#fdf1dc"
_CLOSE_UP, _MOST_POINTS, _LAGS = 150, 1500, 20


def fit_figure(fit: Fit, trace: FittedColumn) -> Figure:
    figure = new_figure(8, 7)
    axes = figure.subplot_mosaic([["whole", "whole"], ["close", "close"], ["errors", "lags"]], height_ratios=[3, 3, 2])
    cut, steps = fit.fitted_steps, len(fit.record)
    tested = slice(cut if fit.held_out_steps else 0, steps)
    times, label = _times(fit)

    ax = axes["whole"]
    kind = "forecast" if any(trace is own for own in fit.forecasts) else "simulation"
    ax.plot(*_thinned(times, trace.measured), color=_LOG, linewidth=0.8, label="log")
    low, high = ax.get_ylim()
    ax.plot(*_thinned(times, trace.simulated.clip(-1e100, 1e100)), color=_MODEL, linewidth=1, alpha=0.6, label=kind)
    # A simulation that runs away must not flatten the log.
    ax.set_ylim(max(ax.get_ylim()[0], 2 * low - high), min(ax.get_ylim()[1], 2 * high - low))
    if fit.held_out_steps:
        ax.axvspan(times[cut], times[-1], color=_HELD_OUT, zorder=0, label="held out")

    ax, rows = axes["close"], slice(tested.start, tested.start + _CLOSE_UP)
    near = trace.part(rows)
    band = (near.predicted - HALF_WIDTH * near.std, near.predicted + HALF_WIDTH * near.std)
    ax.fill_between(times[rows], *band, color=_MODEL, alpha=0.35, linewidth=0, label="90% interval, a step ahead")
    ax.plot(times[rows], near.measured, ".", color=_LOG, markersize=3, label="log")
    for ax in (axes["whole"], axes["close"]):
        ax.set_ylabel(short(trace.name), **LITERAL)
        ax.set_xlabel(label)
        ax.margins(x=0)
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, borderaxespad=0, fontsize=9)
        if not label:
            ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))

    _draw_errors(axes["errors"], axes["lags"], trace.part(tested).standardised)
    for ax in axes.values():
        ax.spines[["top", "right"]].set_visible(False)
    return figure


def _times(fit: Fit) -> tuple[Array, str]:
    """With the axis's label, which dates do not need."""
    sampled, steps = fit.record.sampled, np.arange(len(fit.record))
    if sampled.start and sampled.step_seconds:
        elapsed = np.round(steps * sampled.step_seconds * 1e3).astype("timedelta64[ms]")
        return np.datetime64(sampled.start.replace(tzinfo=None)) + elapsed, ""
    return (steps * sampled.dt, "time") if sampled.dt else (steps, "step")


def _thinned(times: Array, values: Array) -> tuple[Array, Array]:
    """The least and the greatest of each stretch, which look as all of them do."""
    if len(values) <= 2 * _MOST_POINTS:
        return times, values
    starts = np.linspace(0, len(values), _MOST_POINTS, endpoint=False).astype(int)
    extremes = np.column_stack([end.reduceat(values, starts) for end in (np.fmin, np.fmax)])
    return np.repeat(times[starts], 2), extremes.ravel()


def _draw_errors(sizes: Axes, lags: Axes, z: Array) -> None:
    known, edges = z[np.isfinite(z)], np.linspace(-5, 5, 41)
    if len(known):
        sizes.hist(known.clip(-5, 5), edges.tolist(), density=True, color=_MODEL, alpha=0.6)
        lags.bar(np.arange(1, _LAGS + 1), autocorrelation(z, _LAGS), color=_MODEL, alpha=0.6)
        for side in (-2, 2):
            lags.axhline(side / np.sqrt(len(known)), **BOUND)
    sizes.plot(edges, np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi), **BOUND)
    sizes.set(xlabel="prediction error, in the model's std", yticks=[])
    lags.set(xlabel="lag", ylabel="correlation", xticks=[1, 5, 10, 15, 20])
