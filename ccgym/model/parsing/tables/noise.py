"""The [noise], [forecast_error], [load] and [measurement] tables."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccgym.errors import InputError
from ccgym.model.dynamics import integrated_covariance, shows_load
from ccgym.model.linalg import Array, apply, left_inverse, psd_factor, triangular_factor
from ccgym.model.noise import ForecastError, Load, Noise, NoiseSource
from ccgym.model.parsing.arrays import correlation_matrix, refuse, rows, schedule, semidefinite, shown, square, vector
from ccgym.model.parsing.schema import SPREADS, ForecastErrorKeys, LoadKeys, MeasurementKeys, NoiseKeys, ScenarioKeys
from ccgym.model.parsing.tables.system import StatedMatrices, entry_matrix, held
from ccgym.model.schedules.schedule import Schedule, aligned, collapsed, matrix_schedule
from ccgym.model.sizes import MAX_VARIABLES, check_dense_plan, check_shape, check_size
from ccgym.model.system import Measurement, Outputs, System


class _EntryMatrices(NamedTuple):
    """The matrices by which noise and loads enter a plant. They have a first axis over time."""

    system: System
    stated: StatedMatrices
    period: int | None

    def named(self, key: str, through: Array | str) -> Array:
        """The matrix that a `through` key means, before sampling."""
        if isinstance(through, np.ndarray):
            matrices = entry_matrix(key, through, self.system.n, self.period)
        else:
            matrices = getattr(self.stated, through)
            if not matrices.size:
                raise InputError(f'system.E: this key is required with {key} = "E", but missing')
        check_size(key, "columns", matrices.shape[2], MAX_VARIABLES)
        return matrices

    def sampled(self, matrices: Array) -> Schedule:
        hold = self.system.hold
        return self.schedule(matrices if hold is None else held(hold.reshape(-1, *hold.shape[-2:]), matrices))

    def schedule(self, matrices: Array) -> Schedule:
        return matrix_schedule(collapsed(matrices), self.period)


def build_noise(scenario: ScenarioKeys, system: System, stated: StatedMatrices, sensor: Measurement | None) -> Noise:
    keys, entries = scenario.noise, _EntryMatrices(system, stated, scenario.period)
    _check_which_keys(keys)
    entry = None if keys.through is None else entries.named("noise.through", keys.through)
    through = None if entry is None else entries.sampled(entry)
    size = system.n if entry is None else entry.shape[2]
    mean = np.zeros(size) if keys.mean is None else vector("noise.mean", keys.mean, size)
    entering = through
    if keys.samples is not None:
        mean, covariance, source = _recorded(rows("noise.samples", keys.samples, size))
    elif keys.intensity is not None:
        entering = _integrated(keys.intensity, entry, entries)
        covariance = np.eye(entering.rows.shape[2])
        source = NoiseSource(covariance)
    else:
        covariance, source = _drawn(keys, size, scenario.horizon, system.n + system.m)

    means, factor = mean[None], source.factor
    if through is not None:
        means = apply(through.rows if mean.any() else through.rows[:1], mean)
    if scenario.forecast_error is not None:
        source = replace(source, forecast_error=_forecast_error(scenario.forecast_error, entries))
        entering, factor = _with_forecast_error(entering, source, entries), source.step(0).direct
    if entering is not None:
        factor = entering.at(0) @ factor
        covariance = factor @ factor.T
    return Noise(
        means,
        covariance,
        factor,
        replace(source, correlation=keys.correlation),
        entering,
        keys.distribution if keys.samples is None else "recorded",
        keys.dof,
        None if scenario.load is None else _load(scenario.load, entries, sensor),
    )


def build_measurement(keys: MeasurementKeys, n: int, outputs: Outputs | None) -> Measurement:
    _check_one_spread("measurement", keys)
    if keys.C is not None:
        C = rows("measurement.C", keys.C, n)
        offset = np.zeros(len(C))
    elif outputs is None or outputs.D.any():
        reason = ": a sensor cannot read outputs that have a D" if outputs else ""
        raise InputError(f"measurement.C: this key is required, but missing{reason}")
    else:
        C, offset = outputs.C, outputs.offset
    if keys.offset is not None:
        offset = vector("measurement.offset", keys.offset, len(C))
    dropout = np.zeros(len(C)) if keys.dropout is None else vector("measurement.dropout", keys.dropout, len(C))
    for wrong in dropout[(dropout < 0) | (dropout >= 1)]:
        refuse("measurement.dropout", "a probability of 0 or more and below 1 (10% is 0.1)", shown(wrong))
    return Measurement(C, *_spread("measurement", keys, len(C)), offset, dropout)


def _check_which_keys(keys: NoiseKeys) -> None:
    _check_one_spread("noise", keys)
    if keys.distribution == "student-t" and keys.dof is None:
        raise InputError('noise.dof: this key is required with distribution = "student-t", but missing')
    if keys.distribution != "student-t" and keys.dof is not None:
        refuse("noise.dof", 'it only with distribution = "student-t"', f'"{keys.distribution}"')
    for key in ("mean", "distribution"):
        if keys.samples is not None and key in keys.model_fields_set:
            refuse(f"noise.{key}", f"either samples, which have their own {key}, or {key}", "both")
    if keys.intensity is not None and keys.correlation:
        refuse("noise.correlation", "either intensity, which is that of white noise, or correlation", "both")


def _check_one_spread(table: str, keys: NoiseKeys | MeasurementKeys) -> None:
    choices = [key for key in SPREADS if hasattr(keys, key)]
    found = [key for key in choices if key in keys.model_fields_set]
    if len(found) != 1:
        refuse(table, f"exactly one of {', '.join(choices)}", " and ".join(found) or "none")


def _drawn(keys: NoiseKeys, size: int, horizon: int, variables: int) -> tuple[Array, NoiseSource]:
    key, stacked = "noise.stacked_covariance", keys.stacked_covariance
    if horizon > 1 and keys.covariance is not None and keys.covariance.shape == (horizon * size,) * 2:
        key, stacked = "noise.covariance", keys.covariance
    if stacked is None:
        if keys.through is None and keys.std is not None and size > 1 and keys.std.shape == (size, 1):
            _warn_of_column(keys.std)
        covariance, factor = _spread("noise", keys, size)
        return covariance, NoiseSource(factor)
    check_dense_plan("a stacked covariance", horizon, variables)
    if keys.correlation:
        refuse("noise.correlation", "either a stacked covariance or correlation", "both")
    side = max(stacked.shape, default=1)
    if side % size:
        what = "states" if keys.through is None else "columns of noise.through"
        refuse(key, f"a square whose side is a multiple of the {size} {what}", shown(stacked))
    stacked = semidefinite(key, stacked, side)
    factor = triangular_factor(stacked)
    return stacked[:size, :size].copy(), NoiseSource(factor[:size, :size].copy(), stacked_factor=factor)


def _warn_of_column(std: Array) -> None:
    # With one nonzero entry, both readings are the same.
    if np.count_nonzero(std) > 1:
        warnings.warn(
            "noise.std: one column is read as a diagonal, with independent noise on each state. If that is meant, "
            "write it as a flat list. For one noise that enters through the column, write noise.through = the "
            "column and std = 1, or covariance = the column times its transpose",
            stacklevel=2,
        )


def _spread(table: str, keys: NoiseKeys | MeasurementKeys, size: int) -> tuple[Array, Array]:
    """The covariance, and a factor of it with full column rank."""
    if keys.covariance is not None:
        covariance = semidefinite(f"{table}.covariance", keys.covariance, size)
        return covariance, psd_factor(covariance)
    assert keys.std is not None
    return _from_std(f"{table}.std", keys.std, size)


def _from_std(key: str, stated: Array, size: int) -> tuple[Array, Array]:
    std = square(key, stated, size)
    if std.min() < 0 and np.array_equal(std, np.diag(np.diag(std))):
        refuse(key, "standard deviations of 0 or more", shown(std.min()))
    covariance = _second_moment(key, std)
    own, factor = std[:, std.any(axis=0)], psd_factor(covariance)
    return covariance, np.ascontiguousarray(own) if own.shape == factor.shape else factor


def _second_moment(key: str, columns: Array) -> Array:
    if np.abs(columns).max() > 1e150:
        refuse(key, "numbers whose squares are finite", shown(np.abs(columns).max()))
    return columns @ columns.T


def _recorded(samples: Array) -> tuple[Array, Array, NoiseSource]:
    """The moments are those of a resampled row, so plans and simulation agree exactly."""
    if len(samples) < 2:
        refuse("noise.samples", "at least 2 recorded disturbances, one per row", len(samples))
    # Measured from the first row, a constant column has no spread at all, not one of round-off.
    mean = samples[0] + (samples - samples[0]).mean(axis=0)
    centred = samples - mean
    covariance = _second_moment("noise.samples", centred.T) / len(samples)
    factor = psd_factor(covariance)
    return mean, covariance, NoiseSource(factor, recorded=centred @ left_inverse(factor).T)


def _integrated(intensity: Array, entry: Array | None, entries: _EntryMatrices) -> Schedule:
    """For each time, a factor of what white noise in continuous time adds up to over the step."""
    n, dt = entries.system.n, entries.system.dt
    if entries.system.hold is None or dt is None:
        refuse("noise.intensity", "it only with system.continuous = true; a discrete plant takes std", "a discrete one")
    entry = np.eye(n)[None] if entry is None else entry
    density = semidefinite("noise.intensity", intensity, entry.shape[2])
    check_shape("noise.intensity", (len(entry), n, n))
    pairs = zip(*np.broadcast_arrays(*aligned(entries.stated.A, entry @ density @ entry.mT)))
    covariances = np.array([integrated_covariance(A, rate, dt) for A, rate in pairs])
    if not np.isfinite(covariances).all():
        refuse("noise.intensity", "a covariance over one step that is finite", "an overflow")
    factors = np.array([triangular_factor(covariance) for covariance in covariances])
    return entries.schedule(factors[:, :, factors.any(axis=(0, 1))])


def _forecast_error(keys: ForecastErrorKeys, entries: _EntryMatrices) -> ForecastError:
    count = len(entries.system.disturbances)
    if not count:
        refuse("forecast_error", "a plant with disturbances", "none")
    std = schedule("forecast_error.std", keys.std, count, entries.period)
    if std.min() < 0:
        refuse("forecast_error.std", "standard deviations of 0 or more", shown(std.min()))
    _second_moment("forecast_error.std", std.max(axis=0))
    rho = np.zeros(count) if keys.correlation is None else vector("forecast_error.correlation", keys.correlation, count)
    for wrong in rho[np.abs(rho) >= 1]:
        refuse("forecast_error.correlation", "numbers above -1 and below 1", shown(wrong))
    key, stated = "forecast_error.cross_correlation", keys.cross_correlation
    between = np.eye(count) if stated is None else correlation_matrix(key, stated, count)
    try:
        new = semidefinite(key, between * (1 - np.outer(rho, rho)), count)
    except InputError:
        refuse(key, "one that errors with such different correlations over time can have", "a stronger one")
    return ForecastError(Schedule(std, entries.period), rho, triangular_factor(between), triangular_factor(new))


def _with_forecast_error(own: Schedule | None, source: NoiseSource, entries: _EntryMatrices) -> Schedule:
    """The matrix from the whole source to the states."""
    assert source.forecast_error is not None
    system, std = entries.system, source.forecast_error.std.rows
    first = np.eye(system.n)[None] if own is None else own.rows
    first, E, std = aligned(first, system.E.reshape(-1, *system.E.shape[-2:]), std)
    times = max(len(first), len(E), len(std))
    check_shape("forecast_error.std", (times, system.n, first.shape[2] + E.shape[2]))
    parts = [np.broadcast_to(part, (times, *part.shape[1:])) for part in (first, E * std[:, None])]
    return entries.schedule(np.concatenate(parts, axis=2))


def _load(keys: LoadKeys, entries: _EntryMatrices, sensor: Measurement | None) -> Load | None:
    system = entries.system
    if keys.std is None and keys.drift is None:
        raise InputError("load.std: this key is required, but missing")
    if keys.through is None:
        through = entries.schedule(np.eye(system.n)[None])
    else:
        through = entries.sampled(entries.named("load.through", keys.through))
    size = through.rows.shape[2]
    start, drift = (
        _from_std(f"load.{name}", np.zeros(()) if stated is None else stated, size)[1]
        for name, stated in (("std", keys.std), ("drift", keys.drift))
    )
    directions = psd_factor(start @ start.T + drift @ drift.T)
    if not directions.size:
        return None
    effects = through.rows @ directions
    if sensor is None or system.A.ndim == 3 or through.varies:
        # At the least, the states must tell its components apart, over time.
        is_seen = shows_load(None, effects.reshape(-1, effects.shape[2]), None)
    else:
        is_seen = shows_load(system.A, effects[0], sensor.C)
    if not is_seen:
        seen = "the states" if sensor is None else "measurement.C"
        raise InputError(
            f"load.through: {seen} cannot tell this load's components from each other, or from a shift of the "
            "state, so no controller could estimate it; give it fewer components, or measure more"
        )
    return Load(through, start, drift)
