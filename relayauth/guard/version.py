"""One version of the settings and policies. A request sees one from start to end."""

import logging
from collections.abc import Hashable, Sequence
from functools import partial
from weakref import WeakKeyDictionary

from relayauth.access.loaded_call import MOST_DOUBTS
from relayauth.access.loader import Loader, nested_types, with_ancestors
from relayauth.access.principal import Principal
from relayauth.cache import Cache
from relayauth.config.settings import Settings
from relayauth.errors import ConfigError, printable
from relayauth.identity.provider.downstream import SubjectToken
from relayauth.identity.tenants import Tenants
from relayauth.identity.token import VerifiedToken, weight_of
from relayauth.policy.cedar.files import Policies, read_policies
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation

logger = logging.getLogger("relayauth")

_MOST_DESCRIBED_USERS = 10_000


def build_engines(
    settings: Settings, policies: Policies, operations: Sequence[Operation], server: str
) -> tuple[Engine, Engine | None]:
    """Build the live engine and the shadow. Faults in the shadow are logged, and stop nothing."""
    engine = Engine(settings, policies, operations, server).checked()
    engine.compile()
    _ = engine.version  # it reads files, which must be those that the rest was made from
    if settings.shadow is None:
        return engine, None
    tried = read_policies(settings.shadow, settings.tenant_names)
    shadow = Engine(settings, tried, operations, server)
    try:
        return engine, shadow.checked()
    except ConfigError as error:
        logger.error("the shadow policies are not evaluated:\n%s", error)
        return engine, None


class PolicyVersion:
    """One version of the settings, the policies and the tenants.

    Every cache that depends on the policies hangs from here, and goes when this version does.
    """

    def __init__(self, engine: Engine, shadow: Engine | None, tenants: Tenants) -> None:
        self.settings = engine.settings
        self.engine = engine
        self.shadow = shadow
        self.tenants = tenants
        self.has_several_tenants = len(self.settings.tenant_names) > 1
        """Whether there are several tenants. A lone tenant may take all of a pool."""
        self.described_users: Cache[Hashable, Principal] = Cache(
            "authzen_users",
            _MOST_DESCRIBED_USERS,
            weight=lambda user: weight_of(user.caller),
            owner=lambda _key, user: user.caller.tenant,
        )
        """The users that AuthZEN was asked about, under a digest of all their claims."""
        self._tested = engine.tested_memberships.union(shadow.tested_memberships if shadow else ())
        self._has_nested = bool(nested_types(self.settings, self._tested))
        self._principals: WeakKeyDictionary[VerifiedToken, Principal] = WeakKeyDictionary()
        """The Principal of each token, kept for as long as the cache of tokens keeps the token."""

    def subject(self, verified: VerifiedToken, token: str) -> SubjectToken:
        provider = self.tenants.named(verified.caller.tenant).provider
        return SubjectToken(provider, token, is_ours=verified.parent is not None)

    def loader(self, verified: VerifiedToken, token: str) -> Loader:
        """Return a Loader of entities for one decision."""
        return Loader(
            self.settings,
            self.tenants.sources.fetch_for(
                verified.caller.tenant, partial(self.subject, verified, token)
            ),
        )

    async def principal(self, verified: VerifiedToken, token: str) -> Principal:
        """Return the Principal of a token, with the ancestors of its groups and roles.

        Raises UnavailableError if the source of nested groups or roles is down.
        """
        caller, doubts = verified.caller, list[str]()
        if self._has_nested:
            loader = self.loader(verified, token)
            caller, doubts = await with_ancestors(self.settings, self._tested, caller, loader)
        known = self._principals.get(verified)
        if known is not None and (known.caller is caller or known.caller == caller):
            return known
        if doubts:
            why = printable("; ".join(doubts[:MOST_DOUBTS]))
            logger.warning("%r may be in more groups or roles: %s", caller.subject, why)
        made = Principal(self.engine, caller, self.shadow, name=verified.name)
        self._principals[verified] = made
        return made
