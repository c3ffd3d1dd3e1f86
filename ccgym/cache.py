"""A cache of bounded size."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

Key = TypeVar("Key", bound=Hashable)
Kept = TypeVar("Kept")


class Cache(dict[Key, Kept]):
    """Keeps the most recently used results. Pickles empty, because compiled programs do not pickle."""

    def __init__(self, room: int) -> None:
        self.room = room

    def get_or_make(self, key: Key, make: Callable[[], Kept]) -> Kept:
        self[key] = found = self.pop(key) if key in self else make()
        if len(self) > self.room:
            del self[next(iter(self))]
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self.room,)
