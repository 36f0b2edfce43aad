"""One version of the settings and policies. A request sees one from start to end."""

import logging
from collections.abc import Sequence

from cachetools import LRUCache

from relayauth.access.principal import Principal
from relayauth.config.settings import Settings
from relayauth.errors import ConfigError
from relayauth.identity.tenants import Tenants
from relayauth.identity.token import VerifiedToken, weight_of
from relayauth.policy.cedar.files import read_policies
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation

logger = logging.getLogger("relayauth")

_MOST_PRINCIPALS = 1200  # one with 50 entitlements takes some 60 KB, most of it inside Cedar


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


class PolicyVersion:
    """Every cache that depends on the policies hangs from here, and goes when this does."""

    def __init__(self, engine: Engine, shadow: Engine | None, tenants: Tenants) -> None:
        self.settings = engine.settings
        self.engine = engine
        self.shadow = shadow
        self.tenants = tenants
        self._principals: LRUCache[VerifiedToken, Principal] = LRUCache(
            _MOST_PRINCIPALS, lambda one: min(weight_of(one.caller), _MOST_PRINCIPALS)
        )

    def principal(self, token: VerifiedToken) -> Principal:
        try:
            return self._principals[token]
        except KeyError:
            made = self._principals[token] = Principal(self.engine, token.caller, self.shadow)
            return made
