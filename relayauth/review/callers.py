"""Callers written as their provider's claims."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from relayauth.caller import Caller
from relayauth.config.document import Document, Key, read_document
from relayauth.config.settings import Settings
from relayauth.errors import ConfigError, TokenRejectedError, did_you_mean
from relayauth.identity.claims import Sources, map_claims
from relayauth.review.scalars import typed


@dataclass(frozen=True, slots=True)
class NamedCaller:
    name: str
    caller: Caller | None
    rejection: str = ""
    """Why there is no caller."""
    missing: tuple[str, ...] = ()
    """What the mapping looked for in the claims and did not find."""


def named_caller(
    settings: Settings, name: str, tenant: str | None, document: Document, key: Key, claims: Any
) -> NamedCaller:
    """`claims` stand at `key` in the document. Raises ConfigError if the tenant is not known."""
    if tenant is None and len(settings.tenants) == 1:
        (tenant,) = settings.tenants
    if tenant not in settings.tenants:
        message = f"name the tenant: there are {', '.join(settings.tenants)}"
        if tenant is not None:
            message = f'there is no tenant "{tenant}"{did_you_mean(tenant, settings.tenants)}'
        raise ConfigError([document.finding((*key[:-1], "tenant"), message)])
    assert tenant is not None
    # What a test leaves unsaid must not be what it turns on, so a subject is supplied.
    given = {"sub": name, **(typed(document, key, claims) or {})}
    try:
        mapped = map_claims(settings, tenant, Sources(given, {}, {}))
    except TokenRejectedError as error:
        return NamedCaller(name, None, str(error))
    return NamedCaller(name, mapped.caller, missing=mapped.missing)


def caller_in_file(settings: Settings, path: Path, tenant: str | None) -> NamedCaller:
    document = read_document(path)
    if not isinstance(document.data, dict):
        document.findings.append(document.finding((), "the file must be a mapping of claims"))
    if document.findings:
        raise ConfigError(document.findings)
    issuer = document.data.get("iss")
    issuing = (name for name, one in settings.tenants.items() if issuer in one.issuer)
    return named_caller(
        settings, path.stem, tenant or next(issuing, None), document, (), document.data
    )
