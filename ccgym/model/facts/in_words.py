"""Sentences on how a scenario's keys were read, where a slip would change every number."""

import numpy as np

from ccgym.model.constraints import KeepOut
from ccgym.model.cost import Charge, charge_schedules
from ccgym.model.linalg import Array
from ccgym.model.parameters import Parameter
from ccgym.model.parsing.arrays import exact
from ccgym.model.scenario import Scenario
from ccgym.model.schedules.timetable import COST_SCHEDULES

_TANGENT = "outputs are simulated as they are; controllers use their tangents"


def in_words(scenario: Scenario) -> dict[str, str]:
    """By heading. A part that the scenario lacks has none."""
    system, outputs = scenario.system, scenario.outputs
    delays = [f"{name} acts {_duration(scenario, d)} late" for name, d in zip(system.inputs, system.delay) if d]
    delays += _output_delays(scenario)
    moves = np.flatnonzero(~scenario.held)
    parts = {
        "Units": _units(scenario),
        "Spread": _spread(scenario),
        "Load": _load(scenario),
        "Forecast": _forecast_error(scenario),
        "Plant": _plant(scenario),
        "Values": listed([f"{name} {value:.6g}" for name, value in scenario.parameters.values.items()], most=30),
        "Drawn": _drawn(scenario),
        "Delay": listed(delays),
        "Outputs": listed(list(outputs.names)) if outputs else "",
        "Tangent": _TANGENT * scenario.has_linearised_outputs,
        "Keep-outs": "; ".join(
            _keep_out(scenario, limit.label, limit.keep_out) for limit in scenario.limits if limit.keep_out
        ),
        **equipment_and_bills(scenario),
        "Clock": _clock(scenario),
        "Moves": f"mean inputs change at steps {listed(list(map(str, moves)))}" if scenario.held.any() else "",
    }
    for path, series, _ in scenario.sources:
        parts[".".join(map(str, path))] = f"{series.where or 'its table'} has {series.in_words()}"
    return {heading: text for heading, text in parts.items() if text}


def equipment_and_bills(scenario: Scenario) -> dict[str, str]:
    """The headings that a report repeats, as neither its tables nor its figures show them."""
    cost, sensor = scenario.cost, scenario.measurement
    priced = [f"{name} at {price:g}" for name, price in zip(scenario.system.states, cost.terminal_price) if price]
    chances = listed([f"{100 * chance:g}%" for chance in sensor.dropout]) if sensor and sensor.dropout.any() else ""
    parts = {
        "Actuator": "; ".join(_actuator(scenario, k) for k in np.flatnonzero(scenario.actuator.is_given).tolist()),
        "Charges": "; ".join(map(_charge, cost.charges)),
        "End price": f"the last state is charged per unit: {listed(priced)}" if priced else "",
        "Dropout": chances and f"of each sensor's readings, these shares are missing: {chances}",
    }
    return {heading: text for heading, text in parts.items() if text}


def _actuator(scenario: Scenario, k: int) -> str:
    actuator, name = scenario.actuator, scenario.system.inputs[k]
    if (levels := actuator.levels[k]) is None:
        return f"{name} is from {actuator.min[k]:g} to {actuator.max[k]:g}"
    held = f", each for at least {_duration(scenario, actuator.min_run[k])}" * int(actuator.min_run[k] > 1)
    return f"{name} has the levels {listed([f'{level:g}' for level in levels])}{held}"


def _keep_out(scenario: Scenario, label: str, shape: KeepOut) -> str:
    center = scenario.timetable.center_keys[shape.center_key]
    entries = [center.follows.get(name) or _range(column) for name, column in zip(center.names, center.rows.T)]
    size = f"{len(shape.b)} sides" if shape.b is not None else ""
    if shape.radius is not None:
        size = "a radius of " + " by ".join(
            f"{radius:g}" for radius in shape.radius[: None if np.ptp(shape.radius) else 1]
        )
    return f"({', '.join(center.names)}) stays {label}, with {size} about ({', '.join(entries)})"


def _range(values: Array) -> str:
    return exact(values.min()) + f" to {exact(values.max())}" * bool(np.ptp(values))


def _charge(charge: Charge) -> str:
    threshold, price = _range(charge.threshold), _range(charge.price)
    when = "at every step" if charge.over == "step" else "once, at the episode's peak"
    return f"{price} per unit of {charge.on} {charge.side} {threshold}, {when}"


def _output_delays(scenario: Scenario) -> list[str]:
    outputs = scenario.outputs
    if outputs is None or outputs.lags is None:
        return []
    further = "a further " * bool(scenario.system.delay.any())
    lags = zip(outputs.names, outputs.lags.max(axis=1).tolist())
    return [
        f"{name} takes {further}{_duration(scenario, lag)} at most, as states in transit" for name, lag in lags if lag
    ]


def schedule_lengths(scenario: Scenario) -> dict[str, int]:
    """The rows of each key that is a schedule."""
    timetable, noise = scenario.timetable, scenario.noise
    tables = {
        "system": ("A", "B", "E", "offset", "forecast"),
        "cost": (*COST_SCHEDULES, *charge_schedules(scenario.cost)),
    }
    schedules = {f"{table}.{name}": timetable.schedules[name] for table, names in tables.items() for name in names}
    schedules |= {key: bound_key.values for key, bound_key in timetable.bound_keys.items()}
    schedules |= {key: timetable.schedules[key] for key in timetable.center_keys}
    for table, way in (("noise", noise.through), ("load", noise.load.through if noise.load else None)):
        # through = "B" or "E" follows that matrix, and is no schedule of its own.
        if way is not None and np.ndim(scenario.given[table].get("through")) == 3:
            schedules[f"{table}.through"] = way
    if noise.forecast_error is not None:
        schedules["forecast_error.std"] = noise.forecast_error.std
    return {key: len(schedule.rows) for key, schedule in schedules.items() if schedule.varies}


def listed(items: list[str], most: int = 8) -> str:
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return ", ".join(items[:most]) + more


def _duration(scenario: Scenario, steps: int) -> str:
    dt = scenario.system.dt
    return f"{steps} step{'s' * int(steps != 1)}" + (f" (time {steps * dt:g})" if dt else "")


def _units(scenario: Scenario) -> str:
    dt = scenario.system.dt
    if dt is None:
        return "time is counted in steps"
    stated = "the equations" if scenario.system.equations else "A and B"
    whose = f"the unit of time of {stated}" if scenario.system.hold is not None else "your unit of time"
    lengths = f"a plan {scenario.horizon * dt:g} and an episode {scenario.steps * dt:g}"
    return f"in {whose}, a step lasts {dt:g}, {lengths}; costs and prices are per step"


def _plant(scenario: Scenario) -> str:
    system = scenario.system
    if system.equations is None:
        return "system.step is simulated; by default, controllers use A, B and the offset" if system.step else ""
    kind = "affine equations"
    if system.step:
        kind = (
            "nonlinear equations, simulated as they are; by default, controllers linearise them along their last plan"
        )
    if not system.equations.reads_time:
        return kind
    time = "the time at the start of each step" if system.dt else "the step's number"
    if system.step and system.hold is not None:
        time = "the running time"
    return f"{kind}; t is {time}" + ", and starts again at 0 with each period" * bool(scenario.period)


def _drawn(scenario: Scenario) -> str:
    def law(one: Parameter) -> str:
        ends = f"from {one.low:.6g} to {one.high:.6g}"
        if one.std is None:
            return f"uniform {ends}"
        return f"std {one.std:.4g}" + f", {ends}" * bool(np.isfinite([one.low, one.high]).any())

    parts = []
    for per, draw in (("episode", scenario.parameters.per_episode), ("step", scenario.parameters.per_step)):
        laws = [f"{name} ({law(one)})" for name, one in draw.parameters.items()]
        joint = ", correlated" if np.count_nonzero(draw.factor) > len(laws) or draw.width < len(laws) else ""
        parts += [f"at each {per}{joint}: {listed(laws, most=30)}"] if laws else []
    return "; ".join(parts)


def _forecast_error(scenario: Scenario) -> str:
    error = scenario.noise.forecast_error
    if error is None:
        return ""
    parts = []
    for name, std, rho in zip(scenario.system.disturbances, error.std.rows.T, error.correlation):
        size = f"{std.min():.4g}" + (f" to {std.max():.4g}" if np.ptp(std) else "")
        parts.append(f"{name} errs with a std of {size} and a correlation of {rho:.3g} over a step")
    return listed(parts)


def _stds(scenario: Scenario, factor: Array) -> str:
    stds = np.linalg.norm(factor, axis=1)
    return listed([f"{name} {std:.4g}" for name, std in zip(scenario.system.states, stds)])


def _way_in(scenario: Scenario, table: str) -> str:
    through = scenario.given[table].get("through")
    if through is None:
        return ""
    held = ", held over each step" if scenario.system.hold is not None else ""
    return f" through {through if isinstance(through, str) else 'its matrix'}{held}"


def _spread(scenario: Scenario) -> str:
    keys, noise = scenario.given["noise"], scenario.noise
    when = " at time 0" if noise.through is not None and noise.through.varies else ""
    derived = f"std per step{when}: {_stds(scenario, noise.factor[:, : noise.source.factor.shape[1]])}"
    if "intensity" in keys:
        return f"noise.intensity, integrated over a step, gives the states a {derived}"
    if "through" in keys:
        return f"the noise enters{_way_in(scenario, 'noise')}, and gives the states a {derived}"
    in_time = "; it does not scale with dt, as noise.intensity would" if scenario.system.hold is not None else ""
    return f"the noise's std is per step{in_time}"


def _load(scenario: Scenario) -> str:
    load = scenario.noise.load
    if load is None:
        return ""
    kind = "a random walk" if load.drift.size else "constant over an episode"
    effect = _stds(scenario, load.through.at(0) @ load.start)
    return (
        f"unmeasured and {kind}; it enters{_way_in(scenario, 'load') or ' as it is'}, with a std per step of {effect}"
    )


def _clock(scenario: Scenario) -> str:
    lengths = schedule_lengths(scenario)
    if not lengths:
        return ""
    start = f"time 0 is {scenario.start}; " if scenario.start else ""
    if scenario.period:
        return f"{start}repeating every {_duration(scenario, scenario.period)}: {listed(list(lengths))}"
    counts = listed([f"{key} has {rows} rows" for key, rows in lengths.items()])
    return f"{start}{counts}; after that, the last row is held"
