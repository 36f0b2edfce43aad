"""The `approvals` section: how a person is asked about a call, outside the MCP client."""

import base64
import binascii
from typing import Annotated

from pydantic import AfterValidator, Field, SecretStr

from relayauth.config.consent import EncryptionKeys, SignInParameters
from relayauth.config.fields import UNSET, Duration, Scope, Section, Text, Url, safe_url

APPROVE = "approve:"
"""The prefix of the name of each action that lets a person answer a request."""

_SHORTEST_KEY = 24


def signing_key(secret: SecretStr) -> bytes:
    """The bytes of a webhook's secret, or no bytes if it is malformed.

    Standard Webhooks write a key as `whsec_` and its base64.
    """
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

    url: Url = Field(
        description="The URL that is told of each request and its end. It is never sent a call's "
        "arguments."
    )
    secret: Annotated[SecretStr, AfterValidator(_a_signing_key)] = Field(
        description="The key that signs each message: `whsec_` and at least 24 bytes in base64."
    )


class Approvals(Section):
    """Requests for a second person's yes, or for the caller's own where the client cannot ask."""

    scope: Scope = Field(
        default="approvals:decide",
        description="The scope with which a token can answer requests. A token that has it is "
        "refused for MCP.",
    )
    expires: Duration = Field(
        default=3600,
        ge=1,
        le=7 * 86400,
        description="How long a request can be answered and used, from when it is opened.",
    )
    notify: Notify | None = Field(
        default=None, description="A webhook that announces each request and its end."
    )
    link: Annotated[Text, AfterValidator(_with_an_id)] | None = Field(
        default=None,
        description="The URL at which your own app shows a request, with `{id}` in it. Without "
        "it, links lead to relayauth's page.",
    )
    encryption_key: EncryptionKeys = Field(
        default=(),
        description="Encrypts requests in `state`. If there is a `consent` section, its "
        "`encryption_key` is used instead.",
    )
    sign_in: SignInParameters = Field(
        default={},
        description="By tenant, the parameters for the sign-in on the pages. If there is a "
        "`consent` section, its `sign_in` is used instead.",
    )
