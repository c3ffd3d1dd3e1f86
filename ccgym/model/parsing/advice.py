"""What to say of a key that is not ours: where it belongs, or what we call it."""

import re

from ccgym.errors import suggestion
from ccgym.model.parsing.schema import CONSTRAINTS, TABLES, ChargeKeys, ConstraintKeys, KeyTable, ScenarioKeys, folded

_BOX = 'in a constraint of type "box"'
# Our keys, and their names in MATLAB's MPC Toolbox, do-mpc, python-control and papers, without case or separators.
_OURS = {
    "horizon": "n p np predictionhorizon nhorizon nsteps timepts",
    "control_horizon": "m nc nu moveblocking blocking moveblocks blocks",
    "steps": "nsim tsim simsteps stoptime duration",
    "u_before": "u0 uprev lastmove uinit previousinput lastu",
    "x0": "xinit initialstate",
    "x0_covariance": "p0",
    "system": "plant sys dynamics",
    "system.model, in Python": "model tf num den numerator denominator transferfunction",
    "system.dt": "ts tstep sampletime samplingtime timestep",
    "system.continuous": "modeltype discrete",
    "system.A": "ad ac",
    "system.B": "bu bc",
    "system.E for disturbances with a forecast, or load.through for ones that nobody measures "
    "(a discrete plant's own B is system.B)": "bd bv bw ed",
    "system.E and system.forecast": "md measureddisturbance measureddisturbances disturbancevariables dv "
    "disturbance tvp tvpfun settvpfun mdlookahead",
    "system.delay, in whole steps": "deadtime inputdelay iodelay timedelay transportdelay lag",
    "outputs.delay, in whole steps": "outputdelay",
    "[system.equations], or system.step in Python": "rhs setrhs statefcn updfcn nonlinear",
    "system.states": "statename statenames statelabels",
    "system.inputs": "inputname inputnames inputlabels",
    "outputs.names": "outputname outputnames outputlabels",
    "outputs.C and outputs.D": "outputfcn outfcn output cd",
    "system.offset and outputs.offset, with references in absolute units": "nominal operatingpoint",
    "the [load] table": "ud unmeasureddisturbance unmeasureddisturbances offsetfree integralaction integrator "
    "indist setindist outdist setoutdist disturbancemodel",
    "noise.through": "g",
    "noise.covariance, or noise.intensity in continuous time": "qn w processnoise",
    "noise.intensity": "psd spectraldensity noisepower",
    "measurement.covariance": "rn v measurementnoise sensornoise",
    "[cost], with Qy, R and R_move; MATLAB's weights are their square roots": "weights objective",
    "cost.Q and cost.R, or Qy, Qxu and the prices": "lterm stagecost integralcost trajectorycost",
    "cost.terminal": "mterm qf terminalcost terminalweight",
    "cost.R_move": "rterm setrterm rdu rd rdelta qdu movesuppression movepenalty",
    "cost.R_move, which is the square of MATLAB's weight": "manipulatedvariablesrate mvrate",
    f"cost.Qy, which is the square of MATLAB's weight, and y_min and y_max {_BOX}": "outputvariables ov",
    f"cost.R, which is the square of MATLAB's weight, and u_min and u_max {_BOX}": "manipulatedvariables mv",
    "cost.Qxu for a cross term, or cost.R_move for a weight on moves": "s cross crossterm",
    "cost.y_ref for outputs, or cost.x_ref for states": "ref reference setpoint setpoints ysp yr",
    "cost.u_ref": "target mvtarget utarget",
    "cost.u_price or cost.x_price": "price prices tariff linearcost",
    "[[cost.charges]]": "demandcharge peakprice peak",
    "actuator.min_run": "minuptime mindowntime minontime minofftime dwelltime",
    "cost.preview": "lookahead reflookahead previewing",
    f"x_min, u_min or y_min {_BOX}": "min lower lb lowerbound",
    f"x_max, u_max or y_max {_BOX}": "max upper ub upperbound",
    f"x_min and x_max, u_min and u_max, or y_min and y_max {_BOX}": "bounds limits staterangeconstraint "
    "inputrangeconstraint outputrangeconstraint",
    'du_min and du_max in a constraint of type "rate"': "ratemin ratemax ratelimit slewrate",
    'a constraint of type "polytope"': "statepolyconstraint inputpolyconstraint outputpolyconstraint setconstraint",
    "a constraint's soft, a price per unit of excess": "ecr minecr maxecr rateminecr ratemaxecr softconstraint "
    "penaltytermcons slack penalty",
    "a constraint with stages = [-1] and judged = false": "terminalset terminalconstraints terminalbounds setterminal",
    "[[constraints]]": "trajectoryconstraints",
    "[parameters] with a std, or low and high": "nrobust uncertaintyvalues",
    "nothing: results do not depend on units": "scalefactor scaling",
}
_TRANSLATIONS = {name: ours for ours, names in _OURS.items() for name in names.split()}
_NOT_OFFERED = {
    r"keepout|obstacle|avoid|exclu(de|sion)|nofly|nogo|collision|outside": 'use a constraint of type "keep-out"',
    r"onoff|binary|integer|boolean|discreteinput|discretevalues|finiteset|switch": "use actuator.levels for on/off "
    "and staged inputs",
}


def about_key(key: object, table: type[KeyTable]) -> str:
    """The end of a message about a key that this table does not take."""
    homes: dict[str, type[KeyTable]] = {
        "at the top, above the first table": ScenarioKeys,
        **{f"in [{name}]": kind for name, kind in TABLES.items()},
        **{f'in a constraint of type "{name}"': kind for name, kind in CONSTRAINTS.items()},
    }
    homes["in [[cost.charges]]"] = ChargeKeys
    bare = _bare(key)
    if bare in ("min", "max") and issubclass(table, ConstraintKeys):
        return f"{_foreign(key)}, or actuator.{bare} for what the equipment can deliver"
    own = {_bare(name): name for name in table.model_fields}
    if bare in own:
        return f"did you mean {own[bare]!r}?"
    places = {place: name for place, kind in homes.items() for name in kind.model_fields if _bare(name) == bare}
    # A lone m at the top is MATLAB's control horizon sooner than our cost.M.
    if places and not (key == "m" and table is ScenarioKeys):
        name = next(iter(places.values()))
        spelling = "" if folded(name) == folded(key) else f", as {name}"
        return f"it belongs {' or '.join(list(places)[:2])}{spelling}"
    if bare == "n" and table is not ScenarioKeys:
        return "use horizon, at the top, for the number of stages, or cost.Qxu for a cross term"
    if known := _foreign(key):
        return known
    spellings = {folded(name): name for name in table.model_fields}
    nearest = suggestion(folded(key), spellings)
    for plain, proper in spellings.items():
        if repr(plain) in nearest:
            return nearest.replace(repr(plain), repr(proper))
    return f"expected one of: {', '.join(spellings.values())}"


def about_type(kind: str) -> str:
    """The end of a message about an unknown type of constraint."""
    if kind == "soft":
        return "any type takes the key soft, a price per unit of excess"
    return _foreign(kind) or suggestion(kind, CONSTRAINTS)


def _foreign(key: object) -> str | None:
    for pattern, reason in _NOT_OFFERED.items():
        if re.search(pattern, _bare(key)):
            return reason
    # Of a path such as Weights.OutputVariables, the last part says most.
    ours = _TRANSLATIONS.get(_bare(str(key).rpartition(".")[2]))
    return f"use {ours}" if ours else None


def _bare(key: object) -> str:
    return folded(key).replace("_", "")
