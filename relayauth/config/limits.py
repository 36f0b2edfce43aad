"""The size limits on outside input."""

import re
from itertools import accumulate

TOKEN_BYTES = 32 * 1024
BODY_BYTES = 4 * 1024 * 1024
FILE_BYTES = 10 * 1024 * 1024
NESTING = 64
ADDRESS_LENGTH = 8192

_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_NOT_A_BRACKET = bytes(set(range(256)) - set(b"[]{}"))
_STEP = dict(zip(b"[{]}", (1, 1, -1, -1), strict=True))


def nested_too_deep(text: bytes) -> bool:
    """Whether JSON text nests past the limit. Run before parsing, which would recurse."""
    if text.count(b"[") + text.count(b"{") <= NESTING:
        return False
    if b"\0" in text:
        return True  # UTF-16 or UTF-32: json.loads reads them, and the scan below would not
    outside_strings = b"".join(_ESCAPE.sub(b"", text).split(b'"')[::2])
    brackets = outside_strings.translate(None, _NOT_A_BRACKET)
    return max(accumulate(map(_STEP.__getitem__, brackets)), default=0) > NESTING
