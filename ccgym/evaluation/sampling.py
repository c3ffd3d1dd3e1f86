"""How a run spends its episodes, and what it estimates risks by."""

from typing import Any, Literal, NamedTuple

from ccgym.errors import InputError, suggestion

ESTIMATORS = ("conditional", "count")
EPISODES = 200
TRIAL_EPISODES = 1000
MAX_EPISODES = 100_000_000
EPISODES_UNTIL_DECIDED = 100_000


class Sampling(NamedTuple):
    estimator: str | None = None  # None is conditional, unless the folder holds a run of format 1
    # When a controller may stop early. A "verdict" is held or broken, and a "finding" may also be at its limit.
    until: Literal["finding", "verdict"] | None = None
    rare: bool = False

    @property
    def only_counts(self) -> bool:
        return self.estimator == "count"

    def for_replay(self) -> "Sampling":
        refused = {
            "rare: a search for rare events chooses its own noise": self.rare,
            "until_decided: a log has no more episodes to add": self.until,
            "the conditional estimator: the distribution of a log's noise is unknown": self.estimator == "conditional",
        }
        for reason in filter(refused.get, refused):
            raise InputError(f"give either replay or {reason}")
        return Sampling("count")

    def identity(self) -> dict[str, str | bool]:
        """Nothing for plain counting, which is all that format 1 knew."""
        keys = {"estimator": None if self.only_counts else "conditional", "until": self.until, "rare": self.rare}
        return {key: value for key, value in keys.items() if value}

    def flags(self) -> list[str]:
        given = {"--until-decided": self.until == "finding", "--rare": self.rare}
        return ["--estimator", "count"] * self.only_counts + [flag for flag in given if given[flag]]


DEFAULT_SAMPLING = Sampling()


def checked_sampling(estimator: Any = None, until_decided: Any = False, rare: Any = False) -> Sampling:
    if estimator is not None and estimator not in ESTIMATORS:
        raise InputError(f"estimator: found {estimator!r}; {suggestion(str(estimator), ESTIMATORS)}")
    for name, value in (("until_decided", until_decided), ("rare", rare)):
        if value not in (True, False):
            raise InputError(f"{name}: expected True or False, but found {value!r}")
    if until_decided and rare:
        raise InputError("give either until_decided or rare: the search for rare events sets its own length")
    return Sampling(estimator, "finding" if until_decided else None, bool(rare))
