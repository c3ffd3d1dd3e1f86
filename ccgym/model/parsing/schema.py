"""The keys of a scenario, table by table. A field's description is what its error message expects.

Arrays are loaded before these models see them; their shapes are checked where the tables are built.
"""

from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from ccgym.model.sizes import MAX_PLAN_LENGTH, MAX_STEPS

MAX_HORIZON = MAX_PLAN_LENGTH // 2


def folded(key: object) -> str:
    """What is left of a key when letter case and the choice of separator are set aside."""
    return str(key).strip().lower().replace("-", "_").replace(" ", "_")


def _number(value: Any) -> Any:
    return None if isinstance(value, bool) else value


def _word(value: Any) -> Any:
    return value.strip().lower().replace("_", "-").replace(" ", "-") if isinstance(value, str) else value


def unit_of_time(value: Any) -> Any:
    short = {"d": "day", "h": "hour", "min": "minute", "s": "second", "sec": "second", "ms": "millisecond"}
    return short.get(folded(value), folded(value).removesuffix("s")) if isinstance(value, str) else value


def _moment(value: Any) -> str:
    """As text, which JSON can hold."""
    return datetime.fromisoformat(str(value).strip()).isoformat()


def _listed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.ravel().tolist()
    if isinstance(value, range):  # a huge one is refused, and not spelt out
        return [] if value[MAX_HORIZON:] else list(value)
    return [value] if isinstance(value, str | int | float) else value


def _in_order(value: Any) -> Any:
    if isinstance(value, set | frozenset):
        raise ValueError("a set has no order")
    return _listed(value)


def _blocks(value: Any) -> Any:
    return value if isinstance(value, str | int | float) else _in_order(value)


def _formulas(value: Any) -> Any:
    if not isinstance(value, Mapping):
        return value
    lines = {name: text for name, text in value.items() if text is not None}
    return {name: str(text) if isinstance(_number(text), int | float) else text for name, text in lines.items()}


def _count(most: int) -> Any:
    return Field(ge=1, le=most, description=f"a whole number from 1 to {most:,}")


Numbers = np.ndarray
Whole = Annotated[int, BeforeValidator(_number)]
Real = Annotated[float, BeforeValidator(_number)]
Word = BeforeValidator(_word)
Text = Annotated[str | None, Field(description="text")]
Flag = Annotated[bool, Field(description="true or false")]
Through = Numbers | Literal["B", "E"] | None
Names = Annotated[list[str] | None, BeforeValidator(_in_order), Field(description="a list of names")]
Formulas = Annotated[
    dict[str, str] | None, BeforeValidator(_formulas), Field(description='a table of lines such as speed = "force / 2"')
]
Finite = Annotated[Real | None, Field(allow_inf_nan=False, description="a finite number")]
Risk = Annotated[Real | None, Field(gt=0, lt=1, description="a probability above 0 and below 1 (10% is 0.1)")]
Scope = Annotated[
    Literal["episode", "horizon", "step", "row", "average"] | None,
    Word,
    Field(description='"episode", "horizon", "step", "row" or "average"'),
]


class KeyTable(BaseModel):
    model_config = ConfigDict(arbitrary_types_allowed=True, extra="forbid", defer_build=True)


class ParameterKeys(KeyTable):
    value: Finite = None
    guess: Finite = None
    min: Annotated[Real, Field(lt=np.inf, description="a number")] = -np.inf
    max: Annotated[Real, Field(gt=-np.inf, description="a number")] = np.inf
    std: Annotated[Real | None, Field(ge=0, allow_inf_nan=False, description="a finite number, 0 or more")] = None
    low: Finite = None
    high: Finite = None
    per: Annotated[Literal["episode", "step"], Word, Field(description='"episode" or "step"')] = "episode"


class ParameterCorrelationKeys(KeyTable):
    names: Annotated[list[str], BeforeValidator(_in_order), Field(min_length=1, description="a list of names")]
    matrix: Numbers


class SystemKeys(KeyTable):
    equations: Formulas = None
    terms: Formulas = None
    A: Numbers | None = None
    B: Numbers | None = None
    E: Numbers | None = None
    forecast: Numbers | None = None
    delay: Numbers | None = None
    step: Annotated[Callable[..., Any] | None, Field(description="a Python function of (x, u, t)")] = None
    offset: Numbers | None = None
    continuous: Flag = False
    dt: Annotated[Real | None, Field(gt=0, allow_inf_nan=False, description="a time above 0")] = None
    time_unit: Annotated[
        Literal["day", "hour", "minute", "second", "millisecond"] | None,
        BeforeValidator(unit_of_time),
        Field(description='"day", "hour", "minute", "second" or "millisecond"'),
    ] = None
    states: Names = None
    inputs: Names = None
    disturbances: Names = None
    u_limit: Numbers | None = None


class ActuatorKeys(KeyTable):
    min: Numbers | None = None
    max: Numbers | None = None
    levels: Numbers | list[Numbers] | dict[str, Numbers] | None = None
    min_run: Numbers | None = None


class OutputKeys(KeyTable):
    equations: Formulas = None
    C: Numbers | None = None
    D: Numbers | None = None
    offset: Numbers | None = None
    names: Names = None
    delay: Numbers | None = None


class NoiseKeys(KeyTable):
    std: Numbers | None = None
    covariance: Numbers | None = None
    stacked_covariance: Numbers | None = None
    samples: Numbers | None = None
    intensity: Numbers | None = None
    through: Through = None
    mean: Numbers | None = None
    correlation: Annotated[Real, Field(gt=-1, lt=1, description="a number above -1 and below 1")] = 0.0
    distribution: Annotated[
        Literal["gaussian", "uniform", "laplace", "student-t"],
        Word,
        Field(description='"gaussian", "uniform", "laplace" or "student-t"'),
    ] = "gaussian"
    dof: Annotated[Real | None, Field(gt=2, allow_inf_nan=False, description="a number above 2")] = None


class ForecastErrorKeys(KeyTable):
    std: Numbers
    correlation: Numbers | None = None
    cross_correlation: Numbers | None = None


class LoadKeys(KeyTable):
    through: Through = None
    std: Numbers | None = None
    drift: Numbers | None = None


class MeasurementKeys(KeyTable):
    C: Numbers | None = None
    offset: Numbers | None = None
    std: Numbers | None = None
    covariance: Numbers | None = None
    dropout: Numbers | None = None


class FittedOnKeys(KeyTable):
    log: Annotated[str, Field(description="text")]
    columns: Annotated[list[str], BeforeValidator(_in_order), Field(description="a list of headers")]
    rows: Annotated[Whole, Field(ge=1, description="a whole number above 0")]
    steps: Annotated[Whole, Field(ge=1, description="a whole number above 0")]
    digest: Annotated[str, Field(description="text")]


class ChargeKeys(KeyTable):
    on: Annotated[str, Field(description="the name of a state, an input or an output")]
    above: Numbers | None = None
    below: Numbers | None = None
    price: Numbers
    over: Annotated[Literal["step", "episode"], Word, Field(description='"step" or "episode"')] = "step"


class CostKeys(KeyTable):
    Q: Numbers | None = None
    R: Numbers | None = None
    terminal: Numbers | Literal["riccati"] | None = None
    x_ref: Numbers | None = None
    u_ref: Numbers | None = None
    Qy: Numbers | None = None
    y_ref: Numbers | None = None
    R_move: Numbers | None = None
    Qxu: Numbers | None = None
    x_price: Numbers | None = None
    u_price: Numbers | None = None
    terminal_price: Numbers | None = None
    charges: list[ChargeKeys] = []
    preview: Flag = True
    M: Numbers | None = None
    function: Annotated[Callable[..., Any] | None, Field(description="a Python function of (x, u)")] = None
    samples: Annotated[Whole, _count(100_000)] = 100


class ConstraintKeys(KeyTable):
    type: str
    name: Text = None
    risk: Risk = None
    risk_per: Scope = None
    soft: Annotated[Real, Field(gt=0, description="a price above 0, per unit of excess")] = np.inf
    judged: Flag = True


class StagedKeys(ConstraintKeys):
    stages: Annotated[
        list[Whole] | None,
        BeforeValidator(_listed),
        Field(min_length=1, max_length=MAX_HORIZON, description="a list of whole numbers"),
    ] = None


class BoxKeys(StagedKeys):
    x_max: Numbers | None = None
    x_min: Numbers | None = None
    u_max: Numbers | None = None
    u_min: Numbers | None = None
    y_max: Numbers | None = None
    y_min: Numbers | None = None


class PolytopeKeys(StagedKeys):
    Hx: Numbers | None = None
    Hu: Numbers | None = None
    b: Numbers


class EllipsoidKeys(StagedKeys):
    Wx: Numbers | None = None
    Wu: Numbers | None = None
    Wxu: Numbers | None = None
    x_center: Numbers | None = None
    u_center: Numbers | None = None
    bound: Numbers
    over: Annotated[Literal["step", "horizon"], Word, Field(description='"step" or "horizon"')] = "step"


class RateKeys(StagedKeys):
    du_max: Numbers | None = None
    du_min: Numbers | None = None
    u_before: Numbers | None = None


class StackedKeys(ConstraintKeys):
    Tx: Numbers | None = None
    Tu: Numbers | None = None
    y: Numbers | None = None
    Xi: Numbers | None = None
    delta: Numbers | None = None


class KeepOutKeys(StagedKeys):
    on: Annotated[
        list[str], BeforeValidator(_in_order), Field(min_length=1, description="a list of states or outputs, by name")
    ]
    center: Numbers | None = None
    radius: Numbers | None = None
    Hx: Numbers | None = None
    b: Numbers | None = None


class ScenarioKeys(KeyTable):
    format: Annotated[Whole, Field(ge=1, le=1, description="1, the only format that this version reads")] = 1
    name: Text = None
    description: Text = None
    source: Text = None
    horizon: Annotated[Whole, _count(MAX_HORIZON)]
    steps: Annotated[Whole | None, _count(MAX_STEPS)] = None
    replan_every: Annotated[Whole, Field(ge=1, description="a whole number from 1 to the horizon")] = 1
    period: Annotated[Whole | None, _count(MAX_STEPS)] = None
    start: Annotated[str | None, BeforeValidator(_moment), Field(description="a date and time")] = None
    control_horizon: Annotated[
        Whole | list[Whole] | None,
        BeforeValidator(_blocks),
        Field(description="a whole number of moves, or a list of block lengths"),
    ] = None
    u_before: Numbers | None = None
    x0: Numbers
    x0_covariance: Numbers | None = None
    risk: Risk = None
    risk_per: Scope = None
    parameters: dict[str, float | ParameterKeys] = {}
    parameter_correlation: ParameterCorrelationKeys | None = None
    system: SystemKeys
    actuator: ActuatorKeys | None = None
    outputs: OutputKeys | None = None
    noise: NoiseKeys
    forecast_error: ForecastErrorKeys | None = None
    load: LoadKeys | None = None
    measurement: MeasurementKeys | None = None
    cost: CostKeys
    constraints: list[ConstraintKeys] = []
    fitted_on: FittedOnKeys | None = None


TABLES: dict[str, type[KeyTable]] = {
    "parameter_correlation": ParameterCorrelationKeys,
    "system": SystemKeys,
    "actuator": ActuatorKeys,
    "outputs": OutputKeys,
    "noise": NoiseKeys,
    "forecast_error": ForecastErrorKeys,
    "load": LoadKeys,
    "measurement": MeasurementKeys,
    "cost": CostKeys,
    "fitted_on": FittedOnKeys,
}
CONSTRAINTS: dict[str, type[ConstraintKeys]] = {
    "box": BoxKeys,
    "polytope": PolytopeKeys,
    "ellipsoid": EllipsoidKeys,
    "rate": RateKeys,
    "stacked": StackedKeys,
    "keep-out": KeepOutKeys,
}
# The keys that take an infinity, and the one that means no bound.
UNBOUNDED = {
    **dict.fromkeys(("x_max", "u_max", "y_max", "du_max", "b", "bound", "y", "u_limit", "max"), np.inf),
    **dict.fromkeys(("x_min", "u_min", "y_min", "du_min", "min"), -np.inf),
}
# The keys whose rows are times.
SCHEDULES = frozenset(
    {"offset", "forecast", "x_ref", "u_ref", "y_ref", "x_price", "u_price", "above", "below", "price", "center"}.union(
        UNBOUNDED
    )
    - {"y", "u_limit", "min", "max"}
)
# Further keys that take a table by name, and whose names those are: the states', the inputs' or the outputs'.
NAMED_BY = {
    **dict.fromkeys(("actuator.min", "actuator.max", "actuator.min_run"), "u"),
    **dict.fromkeys(("measurement.dropout", "outputs.delay"), "y"),
    "cost.terminal_price": "x",
}
# A table takes one of these.
SPREADS = ("std", "covariance", "stacked_covariance", "samples", "intensity")
