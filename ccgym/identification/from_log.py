"""A scenario from a log alone."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import tomlkit

from ccgym.errors import InputError
from ccgym.identification.black_box import CandidateModel, identify
from ccgym.identification.forecasts import Forecast, fit_forecast
from ccgym.identification.likelihood import covariance
from ccgym.identification.record import LoggedData
from ccgym.identification.scenario_file import (
    by_name,
    comment,
    correlation_of,
    correlation_table,
    forecast_error_tables,
    forecast_table,
    inline,
    numbers,
    rounded,
    table,
)
from ccgym.model.linalg import Array, nonzero
from ccgym.model.parsing.files.resampling import nearest_unit

# An input's coefficients show its effect if together they are this many standard deviations from zero.
_CLEAR_EFFECT = 4.0
_SHORTEST_HORIZON, _LONGEST_HORIZON = 10, 40


class Estimated(NamedTuple):
    value: float
    std: float | None  # None if the log leaves it open


@dataclass
class Draft:
    """A fitted scenario's text, and what was found on the way."""

    text: str = ""
    parameters: dict[str, Estimated] = field(default_factory=dict)
    gains: dict[str, dict[str, Estimated]] = field(default_factory=dict)  # static, by output and then by input
    forecast: Forecast | None = None
    forecast_names: Sequence[str] = ()
    converged: bool = True
    notes: list[str] = field(default_factory=list)


def as_name(header: str) -> str:
    """What an equation can read: "Heater 1 (%)" becomes Heater_1."""
    name = re.sub(r"\W+", "_", re.sub(r"\s*[(\[].*", "", header.strip()) or header).strip("_")
    return name if name and not name[0].isdigit() else f"_{name}"


def from_log(
    record: LoggedData, order: int | None, period: int | None, time: int, report: Callable[[str], None]
) -> Draft:
    names, logged = record.names, np.hstack([record.u, record.d, record.y])
    spread = np.nanstd(logged, axis=0) * (np.nanmax(logged, axis=0) > np.nanmin(logged, axis=0))
    for name in np.array(names.outputs)[spread[-len(names.outputs) :] == 0]:
        raise InputError(f"expected the output {name} to move in the part that is fitted, but it has one value")
    # Rounded here, so that the equations can quote them exactly.
    means = zip(np.nanmean(logged, axis=0), spread, np.nanmax(logged, axis=0))
    centre = np.array([round(mean, 4 - int(np.log10(std))) if std else only for mean, std, only in means])
    cuts = np.cumsum([len(names.inputs), len(names.disturbances)])
    u, d, y = np.hsplit((logged - centre) / nonzero(spread), cuts)
    plant = _Plant(identify(u, d, y, order, report), record, centre, spread)

    draft = Draft(parameters=plant.parameters(), gains=plant.gains(), notes=list(plant.notes()))
    draft.converged = plant.found.estimate.converged
    draft.text = plant.head(period) + plant.equations()
    if names.disturbances:
        draft.forecast, draft.forecast_names = fit_forecast(record.d, period, time), names.disturbances
        draft.text += forecast_table("system", names.disturbances, draft.forecast)
        draft.text += forecast_error_tables(names.disturbances, draft.forecast, names.disturbances)
    draft.text += plant.noise() + plant.cost_and_limits() + plant.uncertainty()
    return draft


class _Plant:
    """What was identified, back in the log's units. A state has those of its output."""

    def __init__(self, found: CandidateModel, record: LoggedData, centre: Array, spread: Array) -> None:
        self.found, self.record, self.names = found, record, record.names
        self.signals = self.names.inputs + self.names.disturbances
        form, k = found.form, len(self.signals)
        self.n = len(form.states)
        (self.v_centre, self.y_centre), self.moved = np.split(centre, [k]), spread[:k] > 0
        self.v_size, self.y_size = np.split(nonzero(spread), [k])
        self.x_size = self.y_size[[output for output, _ in form.states]]
        self.states = [self._new_name(f"x{place + 1}") for place in range(self.n)]

        units = np.outer([*self.x_size, *self.y_size], 1 / np.array([*self.x_size, *self.v_size, 1]))[form.free]
        whole, undetermined = covariance(found.estimate.information)
        count = len(units)
        self.values, self.undetermined = found.estimate.theta[:count] * units, undetermined[:count]
        self.values[np.isin(np.nonzero(form.free)[1] - self.n, np.flatnonzero(~self.moved))] = 0
        self.covariance = whole[:count, :count] * np.outer(units, units)
        self.rows, self.columns = np.nonzero(form.free)
        self.coefficients = [self._new_name(self._coefficient(*place)) for place in np.argwhere(form.free).tolist()]

    def _new_name(self, name: str) -> str:
        return self._new_name(name + "_") if name in self.signals + self.names.outputs else name

    def _coefficient(self, row: int, column: int) -> str:
        of_state, number = row < self.n, row + 1 if row < self.n else row - self.n + 1
        if column < self.n:
            return f"{'a' if of_state else 'c'}{number}_{column + 1}"
        signal = column - self.n
        return (
            f"b{number}_{self.signals[signal]}"
            if signal < len(self.signals)
            else f"{'offset' if of_state else 'bias'}{number}"
        )

    def _at_rest(self, values: Array) -> tuple[Array, Array]:
        """The states and the outputs at rest, per unit of each signal and of the offsets."""
        system, n = self.found.form.fixed.copy(), self.n
        system[self.found.form.free] = values
        try:
            x = -np.linalg.solve(system[:n, :n], system[:n, n:])
        except np.linalg.LinAlgError:
            x = np.full(system[:n, n:].shape, np.nan)
        return x, system[n:, :n] @ x + system[n:, n:]

    def parameters(self) -> dict[str, Estimated]:
        parts = zip(self.coefficients, self.values, np.sqrt(np.diag(self.covariance)), self.undetermined)
        return {
            name: Estimated(rounded(value), None if open_ else rounded(std, 6)) for name, value, std, open_ in parts
        }

    def gains(self) -> dict[str, dict[str, Estimated]]:
        gain, (sizes, directions) = self._at_rest(self.values)[1], np.linalg.eigh(correlation_of(self.covariance))
        if not np.isfinite(gain).all():
            return {}
        steps = 1e-4 * np.sqrt(np.diag(self.covariance))[:, None] * directions * np.sqrt(np.abs(sizes))
        std = 1e4 * np.linalg.norm([self._at_rest(self.values + step)[1] - gain for step in steps.T], axis=0)
        is_known = [not self.undetermined[self.columns == self.n + j].any() for j in range(len(self.signals))]
        return {
            output: {
                name: Estimated(float(gain[i, j]), float(std[i, j]) if is_known[j] else None)
                for j, name in enumerate(self.signals)
            }
            for i, output in enumerate(self.names.outputs)
        }

    def notes(self) -> Iterator[str]:
        scaled, correlation = self.values / nonzero(np.sqrt(np.diag(self.covariance))), correlation_of(self.covariance)
        for place in np.flatnonzero(self.moved):
            own = self.columns == self.n + place
            if scaled[own] @ np.linalg.pinv(correlation[np.ix_(own, own)]) @ scaled[own] < own.sum() + _CLEAR_EFFECT**2:
                yield f"{self.signals[place]} never moved enough to show a clear effect, or has none."
        if self.undetermined[self.columns < self.n].any():
            yield f"The coefficients of order {self.n} cannot be told from the log; a lower order may fit it as well."

    def _operating_point(self) -> tuple[Array, Array]:
        """Where the mean inputs lead. For a plant that drifts, which is outside the log, the log's mean."""
        x, y = (part[:, -1] for part in self._at_rest(self.values))
        y = y + self.y_centre
        is_inside = (np.nanmin(self.record.y, axis=0) <= y) & (y <= np.nanmax(self.record.y, axis=0))
        return (x + 0.0, y) if is_inside.all() else (np.zeros(self.n), self.y_centre)

    def head(self, period: int | None) -> str:
        slowest = np.clip(np.abs(np.linalg.eigvals(self.found.model.A)).max(), 0.1, 0.999)
        settling = np.clip(round(-3 / np.log(slowest)), _SHORTEST_HORIZON, _LONGEST_HORIZON)
        keys: dict[str, Any] = {"horizon": int(settling + self.found.delay.max())}
        keys |= {"period": period, "steps": period} if period else {}
        keys["x0"] = by_name(self.states, self._operating_point()[0])
        keys["u_before"] = by_name(self.names.inputs, self.v_centre, 15)
        return tomlkit.dumps(keys)

    def equations(self) -> str:
        centred = [
            f"({name} {'+' if mean < 0 else '-'} {abs(mean):.15g})" for name, mean in zip(self.signals, self.v_centre)
        ]
        factors = [f" * {factor}" for factor in self.states + centred] + [""]
        lines = []
        for row, first in enumerate([*self.states, *(f"{mean:.15g}" for mean in self.y_centre)]):
            fixed = [self.states[column] for column in np.flatnonzero(self.found.form.fixed[row])]
            free = [self.coefficients[k] + factors[self.columns[k]] for k in np.flatnonzero(self.rows == row)]
            lines.append(" + ".join([first, *fixed, *free]))
        dt, seconds = self.record.sampled.dt, self.record.sampled.step_seconds
        system: dict[str, Any] = {"dt": dt} if dt else {}
        system |= {"time_unit": nearest_unit(seconds, dt)} if dt and seconds else {}
        system["inputs"] = list(self.names.inputs)
        system |= {"disturbances": list(self.names.disturbances)} if self.names.disturbances else {}
        system["delay"] = inline(dict(zip(self.names.inputs, map(int, self.found.delay))))
        about = (
            "Each state's next value. A state is an output less its mean in the log, or the step that another state "
            "takes when the inputs are at their means."
        )
        return (
            table("system", "Dead times are in steps.", system)
            + table("system.equations", about, dict(zip(self.states, lines)))
            + table("outputs.equations", "", dict(zip(self.names.outputs, lines[self.n :])))
        )

    def noise(self) -> str:
        model = self.found.model
        process = {"covariance": numbers(model.Q * np.outer(self.x_size, self.x_size), 12)}
        sensor = {"std": by_name(self.names.outputs, np.sqrt(np.diag(model.R)) * self.y_size)}
        return table("noise", "What moves the states besides, at each step.", process) + table(
            "measurement", "Controllers see the outputs, with this noise.", sensor
        )

    def cost_and_limits(self) -> str:
        inputs, outputs, record = self.names.inputs, self.names.outputs, self.record
        cost = {
            "y_ref": by_name(outputs, self._operating_point()[1], 9),
            "u_ref": by_name(inputs, self.v_centre, 15),
            "Qy": by_name(outputs, self.y_size**-2, 2),
            "R": by_name(inputs, 0.1 * self.v_size**-2, 2),
        }
        limits = []
        for letter, names, values in (("y", outputs, record.y), ("u", inputs, record.u)):
            low, high = (by_name(names, end(values, axis=0), 9) for end in (np.nanmin, np.nanmax))
            keys = {
                "type": "box",
                "name": "outputs" if letter == "y" else "inputs",
                f"{letter}_min": low,
                f"{letter}_max": high,
            }
            keys |= {"risk": 0.05, "risk_per": "row"} | ({"judged": False} if letter == "u" else {})
            limits.append("".join(f"# {line}\n" for line in table("[constraints]", "", keys).splitlines()[1:]))
        about = (
            "Holds the log's operating point. The weights are a start: one over the variances, and a tenth for inputs."
        )
        return (
            table("cost", about, cost)
            + "\n"
            + comment("Limits at the log's ranges, to uncomment and edit.")
            + "\n".join(limits)
        )

    def uncertainty(self) -> str:
        stated = {
            name: inline({"value": rounded(value), "std": rounded(std, 6)}) if std else rounded(value)
            for name, value, std in zip(self.coefficients, self.values, np.sqrt(np.diag(self.covariance)))
        }
        about = "Each episode's plant is drawn about these values, and controllers allow for that."
        return table("parameters", about, stated) + correlation_table(self.coefficients, self.covariance)
