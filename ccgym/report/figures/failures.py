"""The likeliest failing episodes that a search for rare events found."""

import numpy as np
from matplotlib.figure import Figure

from ccgym.report.figures import style
from ccgym.report.figures.fans import Fan, draw_fan
from ccgym.report.figures.frames import finish_column, frame
from ccgym.report.figures.signals import signals_of, worst_rates
from ccgym.report.figures.style import LITERAL, short
from ccgym.report.numbers import with_schedules
from ccgym.report.sources import Names, NothingToDraw, Source, budget_place, budgets_of, finished, one_run

_BROKEN_SIGNALS = 2
_SIGNALS = 4
_USUAL_EPISODES = 200
_USUAL = (0.05, 0.95)


def likeliest_failure(results: Source, budget: str | int = 0, *, controllers: Names = None) -> Figure:
    """Each controller's likeliest failure, over the middle 90% of its plain episodes. It takes a run with `rare`."""
    run = one_run(results)
    plant = run.plant
    place = budget_place(run, budget)
    budget_name = budgets_of(run)[place].name
    names = [name for name in finished(run, controllers) if budget_name in run[name].failures]
    if not names:
        raise NothingToDraw(f"no search for rare events found a failure of {budget_name}; run with rare=True")
    failures = [run[name].failures[budget_name] for name in names]
    signals = signals_of(plant)
    is_broken = np.isin(np.arange(len(plant.limits)), [failure.row for failure in failures])
    broken = np.flatnonzero(worst_rates(plant, signals, is_broken.astype(float)) > 0)[:_BROKEN_SIGNALS]
    inputs = [k for k, signal in enumerate(signals) if signal.kind == "input"]
    shown = [signals[k] for k in dict.fromkeys([*broken, *inputs])][:_SIGNALS]

    figure = style.new_figure(8, 1.3 + 1.7 * len(names))
    grid = figure.subplots(len(names), len(shown), squeeze=False)
    looks = style.looks(run)
    for axes, name, failure in zip(grid, names, failures):
        plain = [run[name].first(part, _USUAL_EPISODES) for part in ("states", "inputs")]
        for ax, signal in zip(axes, shown):
            with np.errstate(all="ignore"):
                low, high = np.quantile(signal.of(*plain), _USUAL, axis=0)
                paths = np.vstack([low, signal.of(failure.states[None], failure.inputs[None]), high])
            fan = Fan.of(paths, signal)
            draw_fan(style.axes_for(ax, 0), fan, looks[name].colour, {0: 1.0}, fill="#dddddd")
            ax.axvspan(failure.step, failure.step + 1, color="#D55E00", alpha=0.2, linewidth=0)
            frame([ax], plant, signal, fan.extent)
        about = f"{short(name)}: {short(with_schedules(plant.limits[failure.row].label))} at step {failure.step}"
        axes[0].set_ylabel(style.wrapped(about, 18), rotation=0, ha="right", va="center", fontsize=9, **LITERAL)
    for column, signal in zip(grid.T, shown):
        finish_column(list(column), plant, signal)
    heading = f"{style.subject(plant.name, budgets_of(run), place)}: the likeliest failure found, over the middle 90%"
    figure.suptitle(style.wrapped(f"{heading} of plain episodes", 100), x=0.01, ha="left", fontsize=10, **LITERAL)
    return figure
