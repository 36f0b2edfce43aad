"""Rate limits and session limits."""

import math

from relayauth.access.principal import Principal
from relayauth.config.settings import is_pattern
from relayauth.policy.action import Action
from relayauth.state.store import Allowance, Store, key_of


async def over_a_limit(
    store: Store, principal: Principal, sign_in: str, action: Action, scopes: tuple[str, ...]
) -> str | None:
    """Count the call against each of its limits; or against none, and say which is used up."""
    caller, settings = principal.caller, principal.engine.settings
    allowances: dict[Allowance, str] = {}
    for scope in dict.fromkeys(scopes):
        if (entry := settings.scopes.catalog.get(scope)) and entry.session_limit:
            key = key_of("session", caller.tenant, caller.subject, sign_in, scope)
            lasts = settings.tenants[caller.tenant].max_token_age
            allowances[Allowance(key, entry.session_limit, lasts)] = (
                f"The limit of {entry.session_limit} uses of {scope} for this sign-in is reached; "
                "try again after signing in anew"
            )
    if (rate := action.declared.rate_limit) and action.operation:
        # One action can have several addresses, which different patterns match.
        for name, declared in action.operation.entries_in(settings).items():
            if declared.rate_limit:
                pattern = [name] if is_pattern(name) else []
                key = key_of("rate", caller.tenant, caller.subject, action.name, *pattern)
                allowances[Allowance(key, rate.calls, rate.per)] = ""
    if not allowances or (refused := await store.spend(list(allowances))) is None:
        return None
    allowance, wait = refused
    return allowances[allowance] or (
        f"The rate limit of {action.name} is reached ({allowance.limit} calls in "
        f"{allowance.seconds:g} seconds); try again in {math.ceil(wait)} seconds"
    )
