"""The changes that --set and --vary make, and which of the two scenarios each one reaches."""

from collections.abc import Iterator, Mapping
from typing import Any

from ccgym.model.parsing.editing import folded_path
from ccgym.model.parsing.keys import folded
from ccgym.model.parsing.schema import SPREADS, TABLES
from ccgym.model.scenario import Scenario

Settings = Mapping[str, Any]

PLANT = "plant."
# These say how a run is judged, which is the plant's business: a change to them applies to it too.
_JUDGING_KEYS = ("steps", "risk", "risk_per", "start")


def applied(settings: Settings, design: Scenario, plant: Scenario | None) -> tuple[Scenario, Scenario]:
    """The design and the plant with the settings made. Without a plant of its own, the changed design is it."""
    of_plant = {key.removeprefix(PLANT): value for key, value in settings.items() if key.startswith(PLANT)}
    of_design = {key: value for key, value in settings.items() if not key.startswith(PLANT)}
    if of_design:
        design = design.replace(**of_design)
    if plant is None:
        plant = design
    else:
        judging = {key: value for key, value in of_design.items() if folded(key) in _JUDGING_KEYS}
        of_plant = combined(judging, of_plant)
    return design, plant.replace(**of_plant) if of_plant else plant


def combined(earlier: Settings, later: Settings) -> dict[str, Any]:
    """Both as one list of settings, less the earlier ones that the later ones override."""
    last = dict(_key_by_key(later))
    overridden = set(map(_subject, last))
    return {key: value for key, value in _key_by_key(earlier) if _subject(key) not in overridden} | last


def _key_by_key(settings: Settings) -> Iterator[tuple[str, Any]]:
    """A dict merges into its table, so it stands for a setting of each of its keys."""
    for key, value in settings.items():
        table, *inner = folded(key.removeprefix(PLANT)).split(".")
        is_table = (table in (*TABLES, "parameters") and not inner) or (table == "constraints" and len(inner) == 1)
        if is_table and isinstance(value, Mapping) and value:
            yield from ((f"{key}.{name}", item) for name, item in value.items())
        else:
            yield key, value


def _subject(key: str) -> str:
    """What a key sets. A noise's std, covariance and samples all set its spread."""
    table, _, name = folded(key).rpartition(".")
    is_spread = table.removeprefix(PLANT) in ("noise", "measurement") and name in SPREADS
    return f"{table}.spread" if is_spread else folded_path(key)
