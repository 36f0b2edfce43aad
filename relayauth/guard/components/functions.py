"""Whether two components run the same function."""

import inspect
from typing import Any

from relayauth.guard.arguments.authorized import ungated
from relayauth.guard.components.paths import CallPath

_MOST_WRAPPERS = 4


def code_behind(path: CallPath) -> tuple[int, object]:
    function = getattr(path.leaf, "fn", None)
    if function is None:
        return 0, id(path.leaf)
    return id(path.hops[-1].server), inspect.unwrap(
        ungated(getattr(function, "raw_function", function))
    )


def is_a_copy(path: CallPath, other: CallPath) -> bool:
    (server, one), (its_server, two) = code_behind(path), code_behind(other)
    try:
        return server == its_server and _is_alike(one, two, _MOST_WRAPPERS)
    except Exception:  # comparing the server's own values may raise anything, as an array's does
        return False


def _is_alike(one: Any, two: Any, depth: int) -> bool:
    """A function is like itself compiled again, or made again with like values in its closure."""
    if not (depth and hasattr(one, "__code__") and hasattr(two, "__code__")):
        return bool(one == two)
    if (one.__module__, one.__code__) != (two.__module__, two.__code__):
        return False
    if one.__code__ is not two.__code__:
        return True
    own = ("__self__", "__defaults__", "__kwdefaults__")
    cells = zip(one.__closure__ or (), two.__closure__ or (), strict=True)
    return all(getattr(one, name, None) == getattr(two, name, None) for name in own) and all(
        a == b or _is_alike(a.cell_contents, b.cell_contents, depth - 1) for a, b in cells
    )
