"""The base of every controller."""

from collections import Counter
from collections.abc import Sequence

from numpy.typing import ArrayLike

from ccgym.model.linalg import Array
from ccgym.model.scenario import Scenario


class Controller:
    """Any policy. Its options are the keyword arguments of `__init__`.

    Define `act`, and `reset` if the policy has memory. Define `act_batch` and `reset_batch` too, and the
    harness advances many episodes together.
    """

    # What the method promises: "risk" (how often rows break), "excess" (by how much), "mean" or "none".
    promise: str = "none"
    # Whether that promise needs Gaussian noise. Results say so when the plant's is not.
    assumes_gaussian: bool = False
    # Whether that promise is about the closed loop, and not about one plan that replanning then replaces.
    closed_loop: bool = False
    # Whether the last action was a fallback: one flag, or one per episode of the batch.
    fell_back: bool | Array = False

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        # Problems answered since the controller was built, by who answered them.
        self.solves: Counter[str] = Counter()

    def reset(self, seed: int | None = None) -> None:
        """Forget the last episode, and draw any randomness of the next from `seed`."""

    def act(self, observation: ArrayLike) -> Array:
        """The input for this observation."""
        raise NotImplementedError(f"{type(self).__name__} must define act(observation)")

    def reset_batch(self, seeds: Sequence[int | None]) -> None:
        """`reset` for one episode per seed."""

    def act_batch(self, observations: Array) -> Array:
        """`act` for one episode per row. No row's input may depend on another row."""
        raise NotImplementedError(f"{type(self).__name__} acts on one episode at a time")
