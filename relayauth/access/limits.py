"""Rate limits and session limits. Each is a window, spent in the same step as a call's history."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from relayauth.access.principal import Principal
from relayauth.config.settings import is_pattern
from relayauth.policy.action import Action
from relayauth.store_keys import key_of
from relayauth.windows import Tally, Window


class Limit(NamedTuple):
    """A rate limit or a session limit on one caller, with the window that counts towards it."""

    window: Window
    action: str
    scope: str | None = None
    """The scope, if this is a session limit. Such a limit binds only a call that uses the scope."""

    def why_reached(self, tally: Tally) -> str | None:
        """Tell the caller that the limit is reached.

        Returns None if there is room for one more call.
        """
        most, seconds = self.window.limit, self.window.seconds
        if tally.entries < most:
            return None
        if self.scope:
            return (
                f"The limit of {most} uses of {self.scope} for this sign-in is reached; "
                "try again after signing in anew"
            )
        return (
            f"The rate limit of {self.action} is reached ({most} calls in {seconds:g} seconds); "
            f"try again in {max(1, math.ceil(tally.wait))} seconds"
        )


def limits_of(
    principal: Principal, sign_in: str, action: Action, scopes: Iterable[str]
) -> list[Limit]:
    """The session limits of these scopes, and the action's rate limits."""
    caller, settings, limits = principal.caller, principal.engine.settings, list[Limit]()
    for scope in dict.fromkeys(scopes):
        if (entry := settings.scopes.catalog.get(scope)) and entry.session_limit:
            key = key_of("session", caller.tenant, caller.subject, sign_in, scope)
            lasts = settings.tenants[caller.tenant].max_token_age
            limits.append(
                Limit(Window(key, "uses", lasts, entry.session_limit), action.name, scope)
            )
    if (rate := action.declared.rate_limit) and action.operation:
        # One action can have several addresses, which different patterns match.
        for name, declared in action.operation.entries_in(settings).items():
            if declared.rate_limit:
                pattern = [name] if is_pattern(name) else []
                key = key_of("rate", caller.tenant, caller.subject, action.name, *pattern)
                limits.append(Limit(Window(key, "uses", rate.per, rate.calls), action.name))
    return limits
