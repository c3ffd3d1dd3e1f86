"""From a log to a scenario, and a page on how well it fits."""

import math
import os
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path

from threadpoolctl import threadpool_limits

from ccgym.errors import InputError, suggestion
from ccgym.identification.black_box import HIGHEST_ORDER
from ccgym.identification.fit import Fit, Holdout, Job
from ccgym.identification.from_model import ModelSource, read_model
from ccgym.identification.plant import signal_names
from ccgym.identification.record import Names
from ccgym.model.parsing.files.logs import read_log
from ccgym.model.parsing.files.resampling import UNITS
from ccgym.model.parsing.schema import unit_of_time
from ccgym.model.sizes import MAX_STEPS
from ccgym.report.fit import progress, write_fit


def fit(
    log: str | os.PathLike[str],
    *,
    inputs: str | Sequence[str] = (),
    outputs: str | Sequence[str] = (),
    disturbances: str | Sequence[str] = (),
    model: ModelSource | None = None,
    order: int | None = None,
    dt: float | None = None,
    period: int | None = None,
    holdout: Holdout = 0.3,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    out: str | os.PathLike[str] | None = None,
) -> Fit:
    """Fit a scenario to a log: a state-space model between the named columns, or what a `model` leaves open.

    `holdout` is a share at the log's end, or the date from which nothing is learned. `columns` maps names to headers.
    With `out`, the scenario is written there, and the page beside it.
    """
    time_unit, columns = unit_of_time(time_unit), dict(columns or {})
    names = Names(*((each,) if isinstance(each, str) else tuple(each) for each in (inputs, disturbances, outputs)))
    _check_options(names, model is not None, order, dt, period, time_unit)
    path = Path("fitted.toml") if out is None else _checked_path(out, [log, model])
    stated = None if model is None else read_model(model, path.parent, time_unit)
    # The matrices are so small that threads only wait for each other.
    with progress() as report, threadpool_limits(1):
        wanted = [columns.get(name, name) for name in (signal_names(stated.scenario) if stated else sum(names, ()))]
        job = Job(read_log(log, wanted), columns, holdout, time_unit, path, report)
        found = job.without_model(names, order, dt, period) if stated is None else job.with_model(stated)
    if out is not None:
        write_fit(found, path)
    return found


def _check_options(
    names: Names, has_model: bool, order: int | None, dt: float | None, period: int | None, time_unit: str | None
) -> None:
    given = [key for key, value in names._asdict().items() if value]
    given += [key for key, value in {"order": order, "dt": dt, "period": period}.items() if value is not None]
    if has_model and given:
        raise InputError(f"expected either a model, which says it itself, or {given[0]}, but found both")
    if not has_model and not (names.inputs and names.outputs):
        raise InputError("expected a model, or the names of at least one input and one output")
    for key, value, most in (("order", order, 2 * HIGHEST_ORDER), ("period", period, MAX_STEPS)):
        if value is not None and not (isinstance(value, Integral) and 1 <= value <= most):
            raise InputError(f"{key}: expected a whole number from 1 to {most:,}, but found {value!r}")
    if dt is not None and not (isinstance(dt, Real) and 0 < dt < math.inf):
        raise InputError(f"dt: expected a time above 0, but found {dt!r}")
    if time_unit is not None and time_unit not in UNITS:
        raise InputError(f"time_unit: unknown unit {time_unit!r}; {suggestion(time_unit, UNITS)}")


def _checked_path(out: str | os.PathLike[str], read: Sequence[object]) -> Path:
    path = Path(os.path.expanduser(out))
    if path.name and not path.suffix:
        path = path.with_suffix(".toml")
    if path.suffix.lower() != ".toml":
        raise InputError(f"out: expected the name of a .toml file, but found {out}")
    for source in read:
        if isinstance(source, str | os.PathLike) and Path(os.path.expanduser(source)).resolve() == path.resolve():
            raise InputError(f"out: expected another file than {source}, which the fit reads")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    return path
