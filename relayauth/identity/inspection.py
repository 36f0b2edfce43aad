"""One token put through the same checks as a request, with a report of each."""

import time
from datetime import UTC, datetime
from typing import Any

from relayauth.audit.log import entitlements_of
from relayauth.config.settings import Settings
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.identity.provider.client import HttpClients
from relayauth.identity.resolver import Resolver
from relayauth.identity.tenants import Tenants
from relayauth.identity.token import VerifiedToken
from relayauth.state import open_store


async def inspect_token(settings: Settings, token: str, hint: str | None) -> dict[str, Any]:
    store, clients, passed = open_store(settings.state), HttpClients(), list[str]()
    tenants = Tenants(settings, clients, time.time)
    try:
        verified = await Resolver(store, None).resolve(tenants, token, hint, passed=passed)
        passed.append("revocation")
        report = _accepted(settings, verified)
    except (TokenRejectedError, UnavailableError) as error:
        reason = error.reason if isinstance(error, TokenRejectedError) else "unavailable"
        report = {"accepted": False, "reason": reason, "detail": str(error), "tenant": None}
    finally:
        await clients.close()
        await store.close()
    if passed and passed[0].startswith("tenant "):
        report["tenant"], passed[0] = passed[0].removeprefix("tenant "), "issuer"
    return report | {"checks": list(dict.fromkeys(passed))}


def _accepted(settings: Settings, verified: VerifiedToken) -> dict[str, Any]:
    caller = verified.caller
    missing = list(verified.missing)
    if lacking := [scope for scope in settings.scopes.connect if scope not in caller.scopes]:
        missing.append(f"connect scopes: {' '.join(lacking)}, so every request gets 403")
    expiry = min(caller.expires_at, 2**37) if caller.expires_at else None
    return {
        "accepted": True,
        "tenant": caller.tenant,
        "subject": caller.subject,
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
        "expires_at": expiry and datetime.fromtimestamp(int(expiry), UTC).isoformat(),
        "missing": missing,
    }
