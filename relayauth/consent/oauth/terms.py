"""Which scopes and which resource may be granted."""

import os
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from urllib.parse import quote, unquote

from relayauth.caller import Caller
from relayauth.config.model import Bind
from relayauth.config.settings import Settings, origin_of
from relayauth.config.tenant import Client
from relayauth.consent.oauth.protocol import OAuthError
from relayauth.core.bounds import outside_bounds
from relayauth.guard.http.routes import scopes_supported
from relayauth.policy.engine import Engine

_LONGEST_BOUND = 512
_BY_HABIT = frozenset({"offline_access", "openid", "email", "profile"})
_NAME = Bind(argument="resource", kind="name")
_PATH = Bind(argument="resource", kind="path")


def meant_for_us(engine: Engine, scopes: Iterable[str]) -> tuple[str, ...]:
    """Return the scopes without those of OpenID Connect that clients send by habit.

    Such a scope is kept if this server has it. Whether a grant can be refreshed is not the client's
    say.
    """
    passed_over = _BY_HABIT.difference(scopes_supported(engine))
    return tuple(dict.fromkeys(scope for scope in scopes if scope and scope not in passed_over))


def requested_scopes(engine: Engine, text: str | None) -> tuple[str, ...]:
    known, scopes = set(scopes_supported(engine)), meant_for_us(engine, (text or "").split(" "))
    for scope in scopes:
        if "*" in scope:
            raise OAuthError("invalid_scope", f"{scope[:100]} is a wildcard; name each scope")
        if scope not in known:
            raise OAuthError("invalid_scope", f"{scope[:100]} is not a scope of this server")
    return scopes


def requested_with_no_page(engine: Engine, text: str | None) -> tuple[str, ...]:
    """Return the scopes requested for a grant that no consent page will show.

    Raises if `scope` names only scopes that are not ours. With no page to show it, asking for
    nothing of ours must not yield all that there is.
    """
    requested = requested_scopes(engine, text)
    if not requested and set((text or "").split()) - {"offline_access"}:
        raise OAuthError("invalid_scope", "scope names no scope of this server")
    return requested


def under_ceiling(
    settings: Settings, client: Client | None, scopes: Iterable[str]
) -> tuple[str, ...]:
    ceiling = settings.scopes.ceiling(client)
    return tuple(scope for scope in scopes if ceiling is None or scope in ceiling)


def check_bound_scopes(settings: Settings, scopes: Iterable[str], *, bound: bool) -> None:
    if not bound and (void := settings.scopes.resource_required.intersection(scopes)):
        raise OAuthError(
            "invalid_scope",
            f"{min(void)} is granted only for one resource; add resource={_prefix(settings)}PATH",
        )


def requested_bound(settings: Settings, indicators: Sequence[str]) -> str | None:
    """Return the path or repository that RFC 8707's `resource` names, or None for the server."""
    bounds = {
        bound for indicator in indicators if (bound := _bound_in(settings, indicator)) is not None
    }
    if len(bounds) > 1:
        raise OAuthError("invalid_target", "a token is bound to one resource at most")
    return next(iter(bounds), None)


def indicator_of(settings: Settings, bound: str | None) -> str:
    """Return the `resource` with which a client asks for that bound."""
    return settings.resource if bound is None else _prefix(settings) + quote(bound)


def check_within(caller: Caller, client: Client | None, bound: str | None) -> None:
    """Refuse a bound that lies outside the caller's own, or outside the client's ceiling."""
    if bound is not None and _is_outside(caller, client, _PATH, bound):
        raise OAuthError("invalid_target", f"{bound} is outside what may be granted here")


def check_handed_over(parent: Caller, old: Client | None, new: Client, bound: str | None) -> None:
    """Refuse an exchange that would shed the resource ceiling of the token's first client."""
    if old is None or old == new:
        return
    check_within(parent, old, bound)
    lost = set(old.denied_resources) - set(new.denied_resources)
    if bound is None:
        if lost or old.allowed_resources not in (None, new.allowed_resources):
            raise OAuthError(
                "invalid_target", "the subject token's client is held to resources; name one"
            )
        return
    for template in lost:
        denied = template.replace("{tenant}", parent.tenant).replace("{subject}", parent.subject)
        # With the roles swapped: whether the denied place lies inside the bound.
        inverse = Client.model_construct(denied_resources=(bound,))
        if _is_outside(replace(parent, resources=None), inverse, _PATH, denied):
            raise OAuthError(
                "invalid_target", f"{bound} holds a resource that the subject token may not use"
            )


def narrowed(
    settings: Settings, parent: Caller, client: str, scopes: Iterable[str], bound: str | None
) -> Caller:
    """Return the same person as a Caller through that client, with no more than it was granted."""
    resources = parent.resources
    if bound is not None:
        resources = () if _is_outside(parent, None, _PATH, bound) else (bound,)
    ceiling = settings.client(parent.tenant, client)
    in_force = settings.scopes.in_force(scopes, ceiling, bound=bool(resources))
    return replace(parent, client=client, scopes=in_force, resources=resources)


def _is_outside(caller: Caller, client: Client | None, bind: Bind, value: str) -> bool:
    return outside_bounds(caller, client, bind, value, os.path.realpath) is not None


def _prefix(settings: Settings) -> str:
    return settings.resource.removesuffix("/") + "/"


def _bound_in(settings: Settings, indicator: str) -> str | None:
    """Return the bound that one `resource` names, or None if it names the whole server.

    Clients send the server's URL as their user typed it, or only its origin.
    """
    own = settings.mcp_path.removesuffix("/")
    url = re.fullmatch(r"(?i)(https?://[\w.:\[\]-]+)((?:/[^?#]*)?)(\?[^#]*)?", indicator, re.A)
    with suppress(ValueError):
        if url and origin_of(url[1]) == settings.origin:
            if url[2].removesuffix("/") in ("", own):
                return None
            if url[2].startswith(f"{own}/") and url[3] is None:
                return _plain_bound(unquote(url[2].removeprefix(f"{own}/")).removesuffix("/"))
    prefix = _prefix(settings)
    raise OAuthError("invalid_target", f"resource must be {prefix[:-1]} or {prefix}PATH")


def _plain_bound(bound: str) -> str:
    """Return a bound if it is a plain path, and otherwise raise.

    A person must be able to read from the page exactly what it covers.
    """
    probe = Caller(tenant="", subject="", resources=(bound,))
    if (
        len(bound) > _LONGEST_BOUND
        or not bound.strip("/ ")
        or not bound.isprintable()
        or {"*", "%", "\\", "\ufffd"}.intersection(bound)
        or bound.endswith("/")
        or _is_outside(probe, None, _NAME, bound)
    ):
        raise OAuthError(
            "invalid_target",
            f"the path in resource must be plain: at most {_LONGEST_BOUND} characters, with no "
            "wildcard, control character, second encoding, or empty, . or .. segment",
        )
    return bound
