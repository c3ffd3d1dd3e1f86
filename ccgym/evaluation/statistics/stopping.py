"""When a run that may stop early looks at its verdicts, and the share of the chance of error that each look has."""

FIRST_LOOK = 100
# The looks up to 102,400 episodes share most of it evenly, and the ten up to the most episodes allowed the rest.
_SHARES = (0.08,) * 11 + (0.012,) * 10


def next_look(episodes: int, cap: int) -> int:
    """After the look at so many episodes, or at none."""
    return min(max(FIRST_LOOK, 2 * episodes), cap)


def look_share(episodes: int, cap: int) -> float:
    """The last look has all that the earlier ones left. So no earlier look depends on the cap."""
    earlier = ((episodes - 1) // FIRST_LOOK).bit_length()
    return 1 - sum(_SHARES[:earlier]) if episodes == cap else _SHARES[earlier]
