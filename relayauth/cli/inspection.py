"""The report of `whoami`: how far a token gets through the checks, and who it stands for."""

import time
from datetime import UTC, datetime
from typing import Any

from relayauth.audit.callers import entitlements_of
from relayauth.cli.suggestions.lines import suggest
from relayauth.config.settings import Settings
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.http_clients import HttpClients
from relayauth.identity.resolver import Resolver
from relayauth.identity.tenants import Tenants
from relayauth.identity.token import VerifiedToken
from relayauth.identity.verifier import Trace
from relayauth.state import open_store


async def inspect_token(settings: Settings, token: str, hint: str | None) -> dict[str, Any]:
    store, clients, trace = open_store(settings.state), HttpClients(), Trace()
    tenants = Tenants(settings, clients, time.time)
    try:
        verified = await Resolver(store, None).resolve(tenants, token, hint, trace=trace)
        trace.passed.append("revocation")
        report = _accepted(settings, verified)
    except (TokenRejectedError, UnavailableError) as error:
        reason = error.reason if isinstance(error, TokenRejectedError) else "unavailable"
        report = {"accepted": False, "reason": reason, "detail": str(error), "tenant": trace.tenant}
    finally:
        await clients.close()
        await store.close()
    checks = dict.fromkeys(["issuer", *trace.passed] if trace.tenant else [])
    suggestion = suggest(settings, token, trace, report.get("reason"))
    return report | {"checks": list(checks), "suggestion": suggestion}


def _accepted(settings: Settings, verified: VerifiedToken) -> dict[str, Any]:
    caller = verified.caller
    missing = list(verified.missing)
    if lacking := [scope for scope in settings.scopes.connect if scope not in caller.scopes]:
        missing.append(f"connect scopes: {' '.join(lacking)}, so every request gets 403")
    if settings.tenants[caller.tenant].source and verified.from_source is None:
        missing.append(f"source: it has no row for {caller.subject}")
    signed_in = caller.auth_time
    expiry = min(caller.expires_at, 2**37) if caller.expires_at else None
    return {
        "accepted": True,
        "tenant": caller.tenant,
        "subject": caller.subject,
        "name": verified.name,
        "client_id": caller.client,
        "scopes": sorted(verified.scopes),
        "scopes_in_force": sorted(caller.scopes),
        "roles": sorted(verified.roles),
        "roles_in_force": sorted(caller.roles),
        "groups": sorted(caller.groups),
        "groups_known": caller.groups_known,
        "incomplete": sorted(caller.incomplete),
        "entitlements": entitlements_of(caller),
        "attributes": dict(caller.attributes),
        "resources": caller.resources,
        "actors": caller.actors,
        "auth_time": signed_in and datetime.fromtimestamp(int(signed_in), UTC).isoformat(),
        "acr": caller.acr,
        "amr": None if caller.amr is None else sorted(caller.amr),
        "expires_at": expiry and datetime.fromtimestamp(int(expiry), UTC).isoformat(),
        "from_source": verified.from_source,
        "missing": missing,
    }
