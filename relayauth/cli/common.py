"""Arguments and input that several commands have."""

import atexit
import gc
import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter, validators

from relayauth.errors import RelayAuthError, printable

Config = Annotated[Path, Parameter(help="The configuration file.")]
Json = Annotated[bool, Parameter(help="Print JSON.")]
LogFiles = Annotated[list[Path] | None, Parameter(consume_multiple=1)]
"""A flag that names audit logs. It may be repeated, or be followed by several files, as a shell
pattern gives them."""
Seconds = Annotated[float, Parameter(validator=validators.Number(gt=0, lte=86_400))]

DEFAULT_CONFIG = Path("relayauth.yaml")
SECONDS = 10.0


@contextmanager
def collecting_seldom() -> Iterator[None]:
    """Have the garbage collector run seldom during the block.

    Nearly all that a review imports and loads stays in use, so looking for garbage is time lost.
    That goes for the last look too, as the process ends.
    """
    usual = gc.get_threshold()
    gc.set_threshold(100_000, 50)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def print_lines(lines: Iterable[object]) -> None:
    print("\n".join(map(printable, lines)))


def print_json(value: object) -> None:
    print(json.dumps(value, indent=2, default=str))


def read_token() -> str:
    """Read a token from standard input.

    An argument would show in the process list and the shell's history.
    """
    from relayauth.config.limits import BODY_BYTES
    from relayauth.config.text import decode
    from relayauth.identity.token import as_pasted

    if sys.stdin.isatty():
        print("Paste the token, then press Enter and Ctrl-D:", file=sys.stderr)
    try:
        token = as_pasted(decode(sys.stdin.buffer.read(BODY_BYTES)))
    except UnicodeDecodeError:
        raise RelayAuthError("standard input is not text; give the token alone") from None
    if not token:
        raise RelayAuthError("there is no token on standard input")
    return token
