"""What a risk budget bounds: a probability at each row and step, step, window or episode, or each row's average."""

import numpy as np

from ccgym.envs.judge.judge import measured_steps
from ccgym.evaluation.statistics.tally import Tally, averaged_rows
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario


class MaxByPosition:
    """From (..., steps, rows) to (..., positions): the largest value of each position's cells.

    It goes to workers with a search's episodes, and so holds no scenario, whose functions may not pickle.
    """

    def __init__(self, per: str, span: int, measured: Array) -> None:
        self._per = per
        self._span = span
        self.present = self._gathered(measured)  # which (step, row), step or window is a position

    def __call__(self, cells: Array) -> Array:
        return self._gathered(cells)[..., self.present]

    def _gathered(self, cells: Array) -> Array:
        if self._per == "row":
            return cells
        if self._per == "average":
            return cells.max(axis=-2, keepdims=True)
        *batch, steps, rows = cells.shape
        windows = steps // self._span
        return cells[..., : windows * self._span, :].reshape(*batch, windows, self._span * rows).max(axis=-1)


class Positions:
    """Those of one budget at which anything is measured, in the order of time. A cell is one row at one step."""

    def __init__(self, plant: Scenario, place: int, measured: Array) -> None:
        self.plant = plant
        self.place = place  # in `plant.budgets`
        self.budget = plant.budgets[place]
        self.rows = np.array([row for row, limit in enumerate(plant.limits) if limit.budget == place])
        self.measured = measured[:, self.rows]  # (steps, rows)
        self.span = {"horizon": plant.horizon, "episode": plant.steps}.get(self.budget.per, 1)  # the steps of each
        self.worst = MaxByPosition(self.budget.per, self.span, self.measured)
        self._present = self.worst.present
        self.count = int(self._present.sum())

    def counted(self, tally: Tally) -> Array:
        """In how many episodes each was broken. For an average, an episode counts by its share."""
        if self.budget.per == "average":
            return self.shares(tally).sum(axis=0)
        if self.budget.per == "row":
            return tally.row_counts[:, self.rows][self._present]
        if self.budget.per == "episode":
            assert tally.budget_episode_counts is not None
            return tally.budget_episode_counts[self.place, None][self._present]
        counts = tally.budget_step_counts if self.budget.per == "step" else tally.budget_window_counts
        return counts[self._present, self.place]

    def shares(self, tally: Tally) -> Array:
        """(episodes, positions), for an average: of the steps at which a row is measured, those that broke it."""
        assert tally.broken_steps_by_row is not None
        present = self._present[0]
        columns = np.searchsorted(averaged_rows(self.plant), self.rows[present])
        return tally.broken_steps_by_row[:, columns] / self.measured[:, present].sum(axis=0)

    def picked(self, values: Array) -> Array:
        """The positions' own, of values for every (step, row), step or window."""
        return values[..., self._present]

    def over_time(self, values: Array) -> Array:
        """The largest of the positions' values at each step or window; NaN where there is none."""
        laid_out = np.full(self._present.shape, np.nan)
        laid_out[self._present] = values
        return np.fmax.reduce(laid_out, axis=1) if self.budget.per == "row" else laid_out

    def cells_of(self, position: int) -> Array:
        first, *row = np.argwhere(self._present)[position]
        cells = np.zeros_like(self.measured)
        cells[first * self.span : (first + 1) * self.span, row or slice(None)] = True
        return cells & self.measured

    def in_words(self, position: int) -> str:
        first, *row = np.argwhere(self._present)[position]
        if row:
            return f"{self.plant.limits[self.rows[row[0]]].label} at step {first}"
        last = (first + 1) * self.span - 1
        return f"any row at step {first}" if self.span == 1 else f"any row at steps {first * self.span} to {last}"


def positions_of(plant: Scenario) -> list[Positions]:
    """For each budget that is judged. Results know of no others."""
    measured = measured_steps(plant, plant.steps)
    return [Positions(plant, place, measured) for place, budget in enumerate(plant.budgets) if budget.judged]
