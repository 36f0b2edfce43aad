"""Reading a request's body, within the size limits."""

from starlette.types import Receive

from relayauth.config.limits import BODY_BYTES, NESTING, nested_too_deep, too_many_values
from relayauth.guard.http.errors import HttpError


async def read_body(receive: Receive, declared: bytes = b"", most: int = BODY_BYTES) -> bytes:
    """Raises HttpError as soon as the body is known to be past a limit."""
    if declared.isdigit() and (len(declared) > 18 or int(declared) > most):
        raise _too_large(most)
    chunks, size, more = [], 0, True
    while more:
        message = await receive()
        chunks.append(message.get("body", b""))
        size, more = size + len(chunks[-1]), message.get("more_body", False)
        if size > most:
            raise _too_large(most)
    body = b"".join(chunks)
    if limit := too_many_values(body):
        raise HttpError(413, f"The request is over the limit of {limit}")
    if nested_too_deep(body):
        raise HttpError(400, f"The request's JSON is nested past the limit of {NESTING}")
    return body


def _too_large(most: int) -> HttpError:
    limit = f"{most >> 20} MiB" if most >> 20 else f"{most >> 10} KiB"
    return HttpError(413, f"The request body is over the limit of {limit}")
