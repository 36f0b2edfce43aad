"""One base class for httpx and httpx2, each of which takes only its own kind of `auth`."""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import httpx
    import httpx2

    class Auth(httpx2.Auth, httpx.Auth): ...  # type: ignore[misc]

else:
    # A program may have made one name an alias of the other, and a base cannot be repeated.
    _BASES = {import_module(name).Auth: None for name in ("httpx2", "httpx") if find_spec(name)}
    if not _BASES:
        raise ImportError("relayauth-client needs httpx or httpx2: install the one that you use")

    class Auth(*_BASES): ...
