"""What the harness reads from a controller, and how it words a controller's faults."""

import traceback
from pathlib import Path
from typing import Any

import numpy as np

from ccgym.control.controller import Controller
from ccgym.evaluation.store.fingerprint import is_library
from ccgym.model.linalg import Array
from ccgym.registry import describe_error


class ControllerFault(Exception):
    """What a controller did wrong, worded to follow its name."""


class UnsupportedAtRuntime(ControllerFault):
    """A controller found, only once it ran, that it does not support the scenario."""


def acts_on_batches(controller: Controller) -> bool:
    """Whether it has batch methods that agree with `act` and `reset`: a subclass may have overridden only those."""
    layers = [getattr(controller, "__dict__", {}), *map(vars, type(controller).__mro__)]
    act, reset, act_batch, reset_batch = (
        next(depth for depth, layer in enumerate(layers) if name in layer)
        for name in ("act", "reset", "act_batch", "reset_batch")
    )
    is_defined = layers[act_batch]["act_batch"] is not Controller.act_batch
    return is_defined and act_batch <= min(act, reset) and reset_batch <= reset


def notes_of(controller: object) -> list[str]:
    """Its `notes`, if it has any: one or a list."""
    notes = getattr(controller, "notes", None) or []
    return [str(note) for note in (notes if isinstance(notes, list | tuple) else [notes])]


def explain(error: BaseException) -> str:
    """The error and, in place of a traceback, the last line of the user's own code that it passed."""
    frames = traceback.walk_tb(error.__traceback__)
    own = [(frame, line) for frame, line in frames if not is_library(frame.f_globals.get("__name__"))]
    place = f" ({Path(own[-1][0].f_code.co_filename).name}, line {own[-1][1]})" if own else ""
    return describe_error(error) + place


def checked_figures(figures: Any, episodes: int) -> Array:
    """As an array with a field for each name."""
    try:
        table = np.zeros(episodes, dtype=[(name, float) for name in figures])
        for name, values in figures.items():
            table[name] = values
    except (AttributeError, TypeError, ValueError):
        expected = "expected names, each with a number per episode"
        raise ControllerFault(f"returned {figures!r:.60} from carried_figures; {expected}") from None
    return table


def checked_action(action: Any, shape: tuple[int, ...], where: str) -> Array:
    """A copy, since a controller may write to its array again."""
    try:
        array = np.asarray(action)
    except (ValueError, TypeError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "fiu":
        found = f"{action.dtype} values" if isinstance(action, np.ndarray) else f"{action!r:.60}"
        raise ControllerFault(f"returned {found} {where}; expected real numbers of shape {shape}")
    # With one input, that axis may be left out.
    if array.shape != shape and (*array.shape, 1) != shape:
        raise ControllerFault(f"returned an action of shape {array.shape} {where}; expected shape {shape}")
    return array.astype(float).reshape(shape)
