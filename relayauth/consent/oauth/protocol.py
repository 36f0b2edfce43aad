"""OAuth's parameters and errors."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from urllib.parse import parse_qsl, urlencode

from starlette.requests import Request
from starlette.types import Message

from relayauth.config.limits import TOKEN_BYTES

BODY_BYTES = 2 * TOKEN_BYTES
"""The limit on a request's body. The largest request holds one token, to be exchanged."""

METADATA_BYTES = 8 * 1024
"""The limit on what a client says of itself, in a registration or a metadata document."""

_LONGEST_NAME = 80
_MAY_REPEAT = ("resource", "audience", "grant")
_MOST_FIELDS = 1000


class OAuthError(Exception):
    """A refusal, with the error code that the RFCs give it."""

    def __init__(self, code: str, description: str, status: int = 400) -> None:
        super().__init__(description)
        self.code = code
        self.status = status
        self.description = plain(description)

    @property
    def fields(self) -> dict[str, str]:
        return {"error": self.code, "error_description": self.description}


def client_name(given: str | None) -> str:
    """Return a client's name as the pages show it. Raises ValueError if it is not fit to show."""
    name = " ".join((given or "").split()) or "Unnamed client"
    if len(name) > _LONGEST_NAME or not name.isprintable():
        raise ValueError(f"client_name must be at most {_LONGEST_NAME} printable characters")
    return name


def plain(text: str) -> str:
    """Shorten a text, and keep it to the characters that RFC 6749 allows in `error_description`."""
    return re.sub(r"[^\x20-\x21\x23-\x5b\x5d-\x7e]", "?", text.replace('"', "'"))[:400]


@dataclass(frozen=True, slots=True, repr=False)
class Parameters:
    """A query or a form. A parameter with no value counts as absent (RFC 6749, 3.1)."""

    pairs: tuple[tuple[str, str], ...]

    @classmethod
    async def of(cls, request: Request) -> "Parameters":
        data: bytes = request.scope["query_string"]
        if request.method == "POST":
            kind = request.headers.get("content-type", "").partition(";")[0].strip().lower()
            if kind != "application/x-www-form-urlencoded":
                raise OAuthError(
                    "invalid_request", "the body must be application/x-www-form-urlencoded"
                )
            data = await read_body(request)
        try:
            return cls(
                tuple(parse_qsl(data.decode(), errors="strict", max_num_fields=_MOST_FIELDS))
            )
        except ValueError:
            raise OAuthError(
                "invalid_request", f"the parameters are not UTF-8, or are over {_MOST_FIELDS}"
            ) from None

    def all(self, name: str) -> list[str]:
        return [value for key, value in self.pairs if key == name]

    def get(self, name: str) -> str | None:
        values = self.all(name)
        if len(values) > 1:
            raise OAuthError("invalid_request", f"{name} is given more than once")
        return values[0] if values else None

    def require(self, name: str) -> str:
        if (value := self.get(name)) is None:
            raise OAuthError("invalid_request", f"{name} is missing")
        return value

    def single(self) -> dict[str, str]:
        """Return all the parameters but those that may repeat. Raises if another is repeated."""
        fields: dict[str, str] = {}
        for key, value in self.pairs:
            if key not in _MAY_REPEAT:
                fields[key] = self.require(key) if key in fields else value
        return fields


async def read_body(request: Request, limit: int = BODY_BYTES) -> bytes:
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise OAuthError(
                "invalid_request", f"the body is over the limit of {limit // 1024} KiB", 413
            )
    return bytes(body)


def replayed(request: Request, body: bytes | Mapping[str, str]) -> Request:
    """Return the request again for one of the SDK's handlers, with a body that we have checked."""
    data = body if isinstance(body, bytes) else urlencode(body).encode()

    async def receive() -> Message:
        return {"type": "http.request", "body": data}

    return Request(request.scope, receive)
