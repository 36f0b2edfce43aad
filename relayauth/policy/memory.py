"""A bounded cache for hot paths."""

from collections.abc import Hashable
from typing import Any, TypeVar

T = TypeVar("T")


def remember(memory: dict[Any, Any], key: Hashable, value: T, most: int = 4096) -> T:
    """A plain dict, emptied when full: a hit costs one look-up, and threads may share it."""
    if len(memory) >= most:
        memory.clear()
    memory[key] = value
    return value
