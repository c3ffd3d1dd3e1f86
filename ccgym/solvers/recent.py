"""A cache of bounded size."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Kept = TypeVar("Kept")


class Recent(dict[Hashable, Any]):
    """Keeps the most recently used results. Pickles empty, because compiled programs do not pickle."""

    def __init__(self, room: int) -> None:
        self.room = room

    def get_or_make(self, key: Hashable, make: Callable[[], Kept]) -> Kept:
        self[key] = self.pop(key) if key in self else make()
        if len(self) > self.room:
            del self[next(iter(self))]
        return self[key]

    def __reduce__(self) -> tuple[Any, ...]:
        return Recent, (self.room,)
