"""What does not fit is refused before any of it is built."""

import pytest

import ccgym
from cart import cart
from ccgym.lower_bound import bound


def boxed(**changes):
    return cart(system={"A": 0.9, "B": 1}, x0=0, constraints=[{"type": "box", "x_max": 1}]).replace(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 300, "system.delay": 200}, "200 for system.delay), steps may be at most 119, but is 300"),
        ({"steps": 300, "system.delay": 1000, "constraints": []}, "1,000 for system.delay"),
        ({"steps": 1_000_000}, "but is 1,000,000"),
    ],
)
def test_a_large_episode_is_refused_by_its_keys(changes, message, monkeypatch):
    monkeypatch.setattr(bound, "EpisodeModel", None)
    found = ccgym.cost_bound(boxed(**changes))
    assert (found.status, found.bound) == ("unsupported", None)
    assert message in found.message
