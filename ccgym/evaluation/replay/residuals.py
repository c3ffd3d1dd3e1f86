"""The noise with which a plant's model gives a log's readings, and whether that is the noise that it states."""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from ccgym.evaluation.replay.loop import model_step, noise_left
from ccgym.evaluation.statistics.dependence import effective_count
from ccgym.evaluation.statistics.intervals import lower_bound
from ccgym.identification.plant import Residuals, Sensor, residuals, signals_of
from ccgym.identification.record import LoggedData
from ccgym.model.equations import EquationStep
from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario

# The share of errors that should pass the margin on each side.
_MARGIN = 0.05
# A disagreement must be this unlikely by chance, and large enough to matter.
_FALSE_ALARMS = 0.005
_LEAST_SHARE = 0.07
_LEAST_BIAS = 0.2  # in standard deviations
# Noise adds up while there are no readings. After more steps than this it is not replayed as one step's.
_LONGEST_GAP = 3


def residuals_on(plant: Scenario, sensor: Sensor, record: LoggedData, time: int) -> Residuals:
    """Without NaN in what is replayed. `time` is the plant's at the first row."""
    data = signals_of(plant, record, time)
    is_linear = plant.system.step is None and not plant.system.varies and plant.system.E.ndim == 2
    is_filtered = is_linear or (isinstance(plant.system.step, EquationStep) and plant.measurement is not None)
    if np.array_equal(sensor.C, np.eye(plant.system.n)) and not is_filtered:
        found = _of_logged_states(plant, record, data.v, record.y - sensor.offset, time)
    else:
        found = residuals(plant, sensor, record, time)
    # A residual would hold the error of any input or disturbance that was filled in since the last reading.
    stretch = np.cumsum(np.isfinite(record.y).any(axis=1))
    is_unknown = (np.bincount(stretch, data.v_variance.any(axis=1)) > 0) | (np.bincount(stretch) > _LONGEST_GAP)
    process = np.where(is_unknown[stretch, None], 0.0, found.process)
    return found._replace(process=np.nan_to_num(process), sensor=np.nan_to_num(found.sensor))


def _of_logged_states(plant: Scenario, record: LoggedData, v: Array, x: Array, time: int) -> Residuals:
    """They need no filter, so the plant may be nonlinear or change with time. `v` is as in `Signals`."""
    u, d, _ = np.split(v, [plant.system.m, -1], axis=1)
    w = np.full(x.shape, np.nan)
    for row in range(max(-time, 0), len(x) - 1):
        t = time + row
        w[row] = x[row + 1] - model_step(plant, x[[row]], u[[row]], d[[row]] - plant.timetable.at("forecast", t), t)
    logged = np.asarray(np.isfinite(record.d).any(axis=0))
    noise = noise_left(plant, logged)
    std = np.linalg.norm(noise.step(0).direct, axis=1)
    has_one_std = not (noise.has_load or noise.varies or plant.measurement) and logged.all()
    standardised = (w - noise.mean) / np.where(has_one_std & (std > 0), std, np.nan)
    return Residuals(x, w, np.zeros(x.shape), standardised)


def disagreements(what: str, names: list[str], standardised: Array) -> Iterator[str]:
    """A sentence for each column of errors, in stated standard deviations, that is larger than those or to one side."""
    for name, column in zip(names, standardised.T):
        z = column[np.isfinite(column)]
        if not len(z):
            continue
        above, below = z > -ndtri(_MARGIN), z < ndtri(_MARGIN)
        faults = [
            f"they pass its {side} 5% margin at {passed.mean():.1%} of the steps"
            for side, passed in (("upper", above), ("lower", below))
            if _is_too_often(passed)
        ]
        if abs(z.mean()) > max(_LEAST_BIAS, -ndtri(_FALSE_ALARMS) * z.std() / effective_count(z) ** 0.5):
            faults.append(f"their mean is {z.mean():+.2g} of its standard deviations")
        if faults:
            yield f"The log disagrees with the scenario on the {what} of {name}: {', and '.join(faults)}."


def _is_too_often(passed: Array) -> bool:
    count = effective_count(passed.astype(float))
    return bool(passed.mean() > _LEAST_SHARE and lower_bound(passed.mean() * count, count, _FALSE_ALARMS) > _MARGIN)
