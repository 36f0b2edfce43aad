"""Reading the body of another service's HTTP reply, up to a limit."""

import httpx

from relayauth.config.limits import BODY_BYTES


async def read_capped(
    response: httpx.Response, most: int = BODY_BYTES, *, decompress: bool = True
) -> bytes | None:
    """The body of a streamed response, or None if it has more than `most` bytes.

    The response is closed in either case.
    """
    body = bytearray()
    try:
        async for chunk in response.aiter_bytes() if decompress else response.aiter_raw():
            body += chunk
            if len(body) > most:
                return None
    finally:
        await response.aclose()
    return bytes(body)
