"""The largest problems and files that are accepted. Each is checked before anything is allocated."""

from collections.abc import Sequence
from math import prod

from ccgym.errors import InputError

MAX_VARIABLES = 2_000  # states plus inputs, and states plus inputs in transit
MAX_PLAN_LENGTH = 1_000_000  # horizon * (states + inputs), where every term fits one stage
MAX_PLAN_SIDE = 10_000  # the same with a term across stages: the side of dense matrices
MAX_PLAN_ROWS = 4_000_000  # constraint rows over one horizon
MAX_LIMITS = 100_000  # rows of one constraint
MAX_LEVEL_COMBINATIONS = 64  # over all inputs
MAX_MIN_RUN = 1_000  # the plant remembers so many past inputs
MAX_STEPS = 1_000_000
MAX_ENTRIES = 25_000_000  # in one array: 200 MB
MAX_TEXT_BYTES = 100_000_000
MAX_BINARY_BYTES = 1_000_000_000


def check_size(where: str, what: str, found: int, most: int) -> None:
    if found > most:
        raise InputError(f"{where}: too large: expected at most {most:,} {what}, but found {found:,}")


def check_shape(where: str, shape: Sequence[int]) -> None:
    check_size(where, "entries in an array", prod(int(side) for side in shape), MAX_ENTRIES)


def check_dense_plan(key: str, horizon: int, variables: int) -> None:
    """For a key that ties a plan's stages together."""
    check_size("horizon", f"for horizon x (states + inputs) with {key}", horizon * variables, MAX_PLAN_SIDE)
