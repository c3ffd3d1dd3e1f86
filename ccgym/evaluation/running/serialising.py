"""What builds a controller, as bytes that a worker can open without having the user's files."""

import copy
import io
import pickle
import sys
import uuid
from typing import Any

from ccgym.evaluation.controller_specs import ControllerSpec
from ccgym.evaluation.experiment import Experiment
from ccgym.evaluation.replay.loop import Recording
from ccgym.evaluation.store.fingerprint import is_library
from ccgym.model.scenario import Scenario
from ccgym.registry import FILE_MODULE_PREFIX, registry

_BUFFERS = ("replay_buffer", "rollout_buffer")


def pack(spec: ControllerSpec, experiment: Experiment) -> bytes:
    """Raises what pickling raises if the controller or the scenario cannot be sent."""
    recipe = spec, *experiment.runner_arguments
    sources = [spec.source]
    for scenario in (experiment.scenario, experiment.plant):
        sources += [scenario.cost.function, scenario.system.step]
    # Registered controllers go along, since one controller may build another by name.
    registered = []
    for name, entry in registry().entries("controller").items():
        if entry.plugin in registry().local:
            try:
                registered.append(_dumps((name, entry), [entry.value]))
            except Exception:  # it matters only if it is used, and is then reported as unknown
                continue
    # The token keeps a worker from reusing a controller that it built for an earlier run.
    return pickle.dumps((uuid.uuid4().hex, sys.path, registered, _dumps(recipe, sources)))


def unpack(payload: bytes) -> tuple[ControllerSpec, Scenario, Scenario, int, bool, Recording | None]:
    _, search_path, registered, recipe = pickle.loads(payload)
    sys.path += [folder for folder in search_path if folder not in sys.path]
    for pickled in registered:
        try:
            registry().adopt(dict([pickle.loads(pickled)]))
        except ImportError:  # as in `pack`
            continue
    return pickle.loads(recipe)


def _dumps(value: Any, sources: list[Any]) -> bytes:
    """Pickle with the code of the user's modules that define `sources`, or else with their names only."""
    import cloudpickle

    classes = [base for s in sources for base in (s if isinstance(s, type) else type(s)).__mro__]
    names = {getattr(source, "__module__", None) for source in [*sources, *classes]}
    modules = [
        sys.modules[name]
        for name in names - {"__main__", *cloudpickle.list_registry_pickle_by_value()}
        if name in sys.modules and not is_library(name) and name.partition(".")[0] not in registry().packages
    ]
    try:
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        return _without_buffers(value)
    except Exception:
        # A plugin file has no name that a worker could import it by.
        if any(module.__name__.startswith(FILE_MODULE_PREFIX) for module in modules):
            raise
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    return _without_buffers(value)


def _without_buffers(value: Any) -> bytes:
    """Pickle, leaving out the experience of any Stable-Baselines3 agent within. `predict` never reads it."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if not _is_agent_with_buffer(item):
                return super().reducer_override(item)
            lean = copy.copy(item)
            vars(lean).update((name, None) for name in _BUFFERS if name in vars(item))
            return lean.__reduce_ex__(pickle.HIGHEST_PROTOCOL)

    stream = io.BytesIO()
    Pickler(stream).dump(value)
    return stream.getvalue()


def _is_agent_with_buffer(item: Any) -> bool:
    own = getattr(item, "__dict__", {}) if hasattr(type(item), "predict") else {}
    return "policy" in own and any(name in own for name in _BUFFERS)
