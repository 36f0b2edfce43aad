"""The `approvals` section: how a person is asked about a call, outside the MCP client."""

import base64
import binascii
from typing import Annotated

from pydantic import AfterValidator, Field, SecretStr

from relayauth.config.consent import EncryptionKeys, SignInParameters
from relayauth.config.fields import UNSET, Duration, Scope, Section, Text, Url, safe_url

APPROVE = "approve:"
"""How the name of the action begins that lets a person answer a request."""

_SHORTEST_KEY = 24


def signing_key(secret: SecretStr) -> bytes:
    """Standard Webhooks write a key as `whsec_` and its base64."""
    text = secret.get_secret_value().removeprefix("whsec_")
    try:
        return base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
    except (binascii.Error, ValueError):
        return b""


def _a_signing_key(secret: SecretStr) -> SecretStr:
    if len(signing_key(secret)) < _SHORTEST_KEY and not secret.get_secret_value().startswith(UNSET):
        raise ValueError(
            f"needs at least {_SHORTEST_KEY} bytes in base64; make one with: "
            "echo whsec_$(openssl rand -base64 32)"
        )
    return secret


def _with_an_id(link: str) -> str:
    if "{id}" not in link:
        raise ValueError("needs {id}, which stands for the request's id")
    safe_url(link.partition("#")[0])
    return link


class Notify(Section):
    """A webhook, signed as Standard Webhooks specify."""

    url: Url = Field(description="It is told of each request and its end, with no arguments.")
    secret: Annotated[SecretStr, AfterValidator(_a_signing_key)] = Field(
        description="`whsec_` and at least 24 bytes in base64."
    )


class Approvals(Section):
    """Requests for a second person's yes, or for the caller's own where the client cannot ask."""

    scope: Scope = Field(
        default="approvals:decide",
        description="A token that has it can answer requests, and is refused for MCP.",
    )
    expires: Duration = Field(
        default=3600,
        ge=1,
        le=7 * 86400,
        description="How long after it is opened a request can be answered and used.",
    )
    notify: Notify | None = Field(default=None, description="Announces requests.")
    link: Annotated[Text, AfterValidator(_with_an_id)] | None = Field(
        default=None,
        description="Where your own app shows a request, with `{id}`. Default: our own page.",
    )
    encryption_key: EncryptionKeys = Field(
        default=(),
        description="As `consent.encryption_key`, which serves if there is that section.",
    )
    sign_in: SignInParameters = Field(
        default={}, description="As `consent.sign_in`, which serves if there is that section."
    )
