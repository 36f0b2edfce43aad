"""One version of the settings and policies. A request sees one from start to end."""

import logging
from collections.abc import Sequence
from functools import cached_property

from cachetools import LRUCache

from relayauth.audit import log
from relayauth.config.settings import Settings
from relayauth.errors import ConfigError
from relayauth.guard.rulings import Rulings
from relayauth.identity.tenants import Tenants
from relayauth.identity.verified import Verified
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation
from relayauth.policy.sources import read_policies
from relayauth.policy.standing import Standing

logger = logging.getLogger("relayauth")

_MOST_SEATS = 1200  # one with 50 entitlements takes some 60 KB, most of it inside Cedar


def build_engines(
    settings: Settings, operations: Sequence[Operation], server: str
) -> tuple[Engine, Engine | None]:
    """The live engine and the shadow. Faults in the shadow are reported and stop nothing."""
    policies = read_policies(settings.policies, settings.tenants)
    engine = Engine(settings, policies, operations, server).checked()
    if settings.shadow is None:
        return engine, None
    shadow = Engine(settings, read_policies(settings.shadow, settings.tenants), operations, server)
    try:
        return engine, shadow.checked()
    except ConfigError as error:
        logger.error("the shadow policies are not evaluated:\n%s", error)
        return engine, None


class Seat:
    """What is worked out once for a verified token under one version."""

    def __init__(self, version: "Version", verified: Verified) -> None:
        self.standing = Standing(version.engine, verified.caller)
        self.shadow = Standing(version.shadow, verified.caller) if version.shadow else None
        stamp = log.members({"policy_version": version.engine.version})
        self.who = f"{log.who(verified.caller, verified.token_id)},{stamp}"
        self.weight = min(verified.weight, _MOST_SEATS)

    @cached_property
    def principal(self) -> str:
        return log.principal(self.standing.caller)


class Version:
    """Every cache that depends on the policies hangs from here, and goes when this does."""

    def __init__(self, engine: Engine, shadow: Engine | None, tenants: Tenants) -> None:
        self.settings = engine.settings
        self.engine = engine
        self.shadow = shadow
        self.tenants = tenants
        self.rulings = Rulings()
        self._seats: LRUCache[Verified, Seat] = LRUCache(_MOST_SEATS, lambda seat: seat.weight)

    def seat(self, verified: Verified) -> Seat:
        try:
            return self._seats[verified]
        except KeyError:
            seat = self._seats[verified] = Seat(self, verified)
            return seat
