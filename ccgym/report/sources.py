"""What a figure or a report is made from: results, a sweep, or the folder that stores either."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from ccgym.errors import InputError, suggestion
from ccgym.evaluation.results.loading import load_results
from ccgym.evaluation.results.results import Results
from ccgym.evaluation.studies.sweeps import SWEEP_FILE, Sweep, load_sweep
from ccgym.model.constraints import Budget

Source = Results | Sweep | str | os.PathLike[str]
Names = str | Iterable[str] | None


class NothingToDraw(InputError):
    """The run is sound, but has nothing for this figure."""


def loaded(source: Source) -> Results | Sweep:
    if isinstance(source, Results | Sweep):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected results, a sweep or a folder with either, but found {source!r:.60}")
    return load_sweep(source) if Path(source, SWEEP_FILE).exists() else load_results(source)


def one_run(source: Source) -> Results:
    if isinstance(found := loaded(source), Sweep):
        raise InputError("expected one run but found a sweep; pass one of its .results, or use curves")
    return found


def chosen(kind: str, asked: Names, known: Sequence[str]) -> list[str]:
    """The names asked for, or all."""
    if asked is None:
        return list(known)
    names = list(asked) if isinstance(asked, Iterable) and not isinstance(asked, str) else [asked]
    for name in names:
        if name not in known:
            raise InputError(f"no {kind} {name!r} in these results; {suggestion(str(name), known)}")
    if not names:
        raise InputError(f"expected at least one {kind}, but found none")
    return list(dict.fromkeys(names))


def finished(results: Results, controllers: Names) -> list[str]:
    """Those of the controllers asked for that have episodes."""
    names = [name for name in chosen("controller", controllers, list(results)) if results[name].status == "ok"]
    if not names:
        raise NothingToDraw("none of the controllers ran, so there is nothing to draw")
    return names


def budgets_of(results: Results) -> list[Budget]:
    """Those that are judged, in the order of a summary's `constraints`."""
    return [budget for budget in results.plant.budgets if budget.judged]


def budget_place(results: Results, budget: str | int) -> int:
    """In `budgets_of`, from a risk budget's name or its place."""
    names = [each.name for each in budgets_of(results)]
    if not names:
        raise NothingToDraw(f"{results.plant.name} has no constraints that are judged, so there is no risk to draw")
    if isinstance(budget, int) and 0 <= budget < len(names):
        return budget
    return names.index(chosen("risk budget", [budget], names)[0])  # type: ignore[list-item]
