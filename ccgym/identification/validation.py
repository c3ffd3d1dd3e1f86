"""How well a fit follows a log, and what a user should know before trusting it."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats

from ccgym.identification.kalman import FilterModel, MeasuredSignals, run_filter
from ccgym.identification.likelihood import with_fitted_start
from ccgym.identification.record import LoggedData
from ccgym.model.linalg import Array, nonzero
from ccgym.model.scenario import Scenario

LEVEL = 0.9
HALF_WIDTH = 1.6448536269514722  # of the interval at that level, in standard deviations
# Of each test: how often it speaks up about a true model.
_FALSE_ALARMS = 1e-3
_OUTLIER = 6.0


class FitScore(NamedTuple):
    """The fits are 100 (1 - |error| / |y - mean y|). None where the rows have no values, or all have one."""

    simulation_fit: float | None
    prediction_fit: float | None
    coverage: float | None


class FittedColumn(NamedTuple):
    """One column of a log, beside the model."""

    name: str
    measured: Array
    simulated: Array  # from the inputs alone, starting anew where the held-out part does; or a forecast
    simulated_std: Array
    predicted: Array  # a step ahead
    std: Array  # of that prediction

    def part(self, rows: slice) -> "FittedColumn":
        return FittedColumn(self.name, *(values[rows] for values in self[1:]))

    @property
    def standardised(self) -> Array:
        return np.where(self.std > 0, (self.measured - self.predicted) / nonzero(self.std), np.nan)

    @np.errstate(all="ignore")
    def score(self) -> FitScore:
        known = ~np.isnan(self.measured)
        if not known.any():
            return FitScore(None, None, None)
        y = self.measured[known]
        spread = np.linalg.norm(y - y.mean()) if np.ptp(y) else 0.0
        fits = [100 * (1 - np.linalg.norm(y - own[known]) / spread) for own in (self.simulated, self.predicted)]
        simulation, prediction = (float(fit) if np.isfinite(fit) else None for fit in fits)
        is_inside = np.abs(y - self.predicted[known]) <= HALF_WIDTH * self.std[known]
        return FitScore(simulation, prediction, float(is_inside.mean()))


def output_traces(
    model: FilterModel, fitted: MeasuredSignals, whole: MeasuredSignals, names: tuple[str, ...]
) -> list[FittedColumn]:
    """`fitted` has the rows before the held-out part."""
    model, cut = with_fitted_start(model, fitted), len(fitted.y)
    found, before = run_filter(model, whole), np.arange(len(whole.y))[:, None] < cut
    from_start = run_filter(model, whole._replace(y=np.full(whole.y.shape, np.nan)))
    from_cut = run_filter(model, whole._replace(y=np.where(before, whole.y, np.nan)))
    simulated = np.where(before, from_start.predictions, from_cut.predictions)
    spread = np.sqrt(np.where(before, from_start.prediction_variances, from_cut.prediction_variances))
    parts = (whole.y, simulated, spread, found.predictions, np.sqrt(found.prediction_variances))
    return [FittedColumn(name, *(part[:, place] for part in parts)) for place, name in enumerate(names)]


def disagreement(trace: FittedColumn, cut: int) -> Iterator[str]:
    """Where the held-out part differs from the fitted one by more than chance, and by enough to matter."""
    own, held = trace.part(slice(cut)), trace.part(slice(cut, None))
    z = held.standardised[~np.isnan(held.standardised)]
    if not len(z):
        return
    faults = []
    coverage, count = held.score().coverage or 0.0, np.isfinite(held.measured).sum()
    if coverage < 0.87 and stats.binom.cdf(round(coverage * count), count, LEVEL) < _FALSE_ALARMS:
        faults.append(f"its 90% interval holds only {coverage:.0%} of the values")
    # The fitted part's own mean is uncertain too.
    if abs(z.mean()) > max(0.2, stats.norm.isf(_FALSE_ALARMS / 2) * np.sqrt(1 / len(z) + 1 / cut)):
        side = "above" if z.mean() > 0 else "below"
        faults.append(f"the values lie {abs(z.mean()):.2g} standard deviations {side} their predictions on average")
    with np.errstate(all="ignore"):
        before, after = (np.sqrt(np.nanmean((part.measured - part.simulated) ** 2)) for part in (own, held))
        expected = np.sqrt(np.mean(held.simulated_std**2))
    if after > max(3 * before, 3 * expected, 0.01 * np.nanstd(trace.measured)):
        faults.append(f"the simulation is off by {after:.3g} (rms), against {before:.3g} on the fitted part")
    if faults:
        yield f"The held-out part disagrees with the model of {trace.name}: {'; '.join(faults)}."


def lost_predictions(traces: list[FittedColumn], record: LoggedData) -> Iterator[str]:
    """Where nonlinear equations have no value."""
    if (lost := np.flatnonzero(np.isnan(traces[0].predicted))).size:
        yield (
            f"The filter's estimate leaves the equations' domain before {record.place(int(lost[0]))}. There are no "
            "predictions from there on, and the coverage counts them as missed."
        )
    elif any(np.isnan(trace.simulated).any() for trace in traces):
        yield "The simulation from the inputs alone leaves the equations' domain or overflows, so it has no fit."


def misfit(trace: FittedColumn, record: LoggedData) -> Iterator[str]:
    """On the rows that were fitted: innovations that are not white, or not Gaussian."""
    z = trace.part(slice(len(record))).standardised
    if (outliers := np.flatnonzero(np.abs(z) > _OUTLIER)).size:
        worst = outliers[np.abs(z[outliers]).argmax()]
        yield (
            f"{trace.name} is over {_OUTLIER:g} standard deviations from its prediction at {len(outliers)} of the "
            f"fitted steps, most at {record.place(int(worst))}. Such values pull the fit: blank those that are faults."
        )
    for name, column in zip(record.names.inputs + record.names.disturbances, np.hstack([record.u, record.d]).T):
        both = np.nan_to_num([z[1:], np.diff(column)])
        if abs(both[0] @ both[1]) > max(0.5, 4 / np.sqrt(len(z))) * np.linalg.norm(both, axis=1).prod():
            yield (
                f"{trace.name} moves with {name} within a step. That is harmless if a controller set {name} from it. "
                "Otherwise the model misses this effect, which comes too soon for it: take a shorter dt."
            )
    lags, count = 10, np.isfinite(z).sum()
    correlation = autocorrelation(z, lags)
    if np.abs(correlation).max() > 0.1 and stats.chi2.sf(count * correlation @ correlation, lags) < _FALSE_ALARMS:
        lag = np.abs(correlation).argmax()
        yield (
            f"The prediction errors of {trace.name} are correlated, by {correlation[lag]:.2f} at lag {lag + 1}. The "
            "model lacks something, so the parameters are less certain than their std says."
        )


def autocorrelation(z: Array, lags: int) -> Array:
    """At the lags from 1 on."""
    z = np.nan_to_num(z)
    return np.array([z[lag:] @ z[:-lag] for lag in range(1, lags + 1)]) / (z @ z or 1.0)


def excitation(record: LoggedData) -> Iterator[str]:
    """Inputs and disturbances that stand still, or move together."""
    moving: dict[str, Array] = {}
    for name, column in zip(record.names.inputs + record.names.disturbances, np.hstack([record.u, record.d]).T):
        values = column[~np.isnan(column)]
        if len(values) and not np.ptp(values) > 1e-12 * np.abs(values).max():
            yield f"{name} never moved in the fitted part, so the log does not show its effect."
        elif len(values):
            unit = np.nan_to_num(column - values.mean()) / np.linalg.norm(values - values.mean())
            for other in [other for other, own in moving.items() if abs(own @ unit) > 0.99]:
                yield f"{name} never moved enough apart from {other} for the log to tell their effects apart."
            moving[name] = unit


def unstable_draws(scenario: Scenario) -> Iterator[str]:
    system, draw = scenario.system, scenario.parameters.per_episode
    if not (draw.width and system.equations and system.equations.is_affine):
        return
    white = np.vstack([np.zeros(draw.width), np.random.default_rng(0).standard_normal((400, draw.width))])
    poles = np.linalg.eigvals(np.nan_to_num(system.equations.matrices(draw.values(white)).A))
    grows = (np.abs(poles) - 1 if system.hold is None else poles.real * system.dt).max(axis=-1) > 1e-9
    if grows[0]:
        yield "The fitted plant is unstable. If the real one is not, the log is too short to show its slowest response."
    elif grows.mean() > 0.01:
        yield f"{grows.mean():.0%} of the plants that are drawn are unstable: the log barely shows that it settles."


def doubtful_parameters(stated: Mapping[str, Mapping[str, float]], undetermined: list[str]) -> Iterator[str]:
    """`stated` has each one's value, std and bounds."""
    if undetermined:
        yield (
            f"{', '.join(undetermined)} cannot be told from the log: other values fit it as well. Give "
            f"{'one of them' if len(undetermined) > 1 else 'it'} a value in place of its guess."
        )
    for name, keys in stated.items():
        value, std = keys["value"], keys.get("std", 0)
        if value in (keys.get("min"), keys.get("max")):
            yield f"{name} ended at its bound, {value:g}, where its std is only a rough guide."
        elif name not in undetermined and std > abs(value) / 2:
            yield f"{name} cannot be told well from the log: it is {value:.3g} with a std of {std:.2g}."
