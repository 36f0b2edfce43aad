"""Works out whom a request asks about: a user of the asker's tenant, by id or relayed token."""

import hashlib
import logging
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from relayauth.access.loader import nested_types, with_ancestors
from relayauth.access.offload import offload
from relayauth.access.principal import Principal
from relayauth.config.fields import loosely
from relayauth.config.limits import ID_LENGTH
from relayauth.decisions.asker import Asker
from relayauth.decisions.messages import Json, Subject
from relayauth.decisions.together import together
from relayauth.errors import TokenRejectedError, UnavailableError
from relayauth.guard.request import McpRequest
from relayauth.identity.checks import quoted
from relayauth.identity.claim_shapes import without_nulls
from relayauth.identity.claims import TokenClaims, map_claims
from relayauth.identity.token import TenantsTokenRejectedError, VerifiedToken, parse
from relayauth.policy.plans.entities import ABSENT_ROW, Found, Missing

logger = logging.getLogger("relayauth")

SHARED = "Users cannot be told by id: another tenant has the same source; give each a view"

_LONG_CLAIMS = 2000


@dataclass(frozen=True, slots=True)
class ResolvedSubject:
    """A subject that is a usable user or token, so that the policies can be asked about it."""

    request: McpRequest
    """The request that a call by this subject would make.

    If the subject has no token of its own, sources get the asker's.
    """
    has_token: bool


@dataclass(frozen=True, slots=True)
class RejectedSubject:
    """A subject for whom every answer is false."""

    why: str


def is_token(type_: str) -> bool:
    return type_.casefold() == "token"


def is_user(asker: Asker, type_: str) -> bool:
    return asker.names.entity(type_) == "User"


class Subjects:
    """Resolves the subjects of one request, each once, however many evaluations name it."""

    def __init__(self, asker: Asker, *, is_search: bool = False) -> None:
        """Set `is_search` for a search of all users.

        Such a search adds nobody to the cache, where they would displace frequent users. It also
        passes over a bad row instead of failing.
        """
        self._asker = asker
        self._is_search = is_search
        self._engine = asker.version.engine.without_gates
        self._known: dict[int, tuple[Subject, ResolvedSubject | RejectedSubject]] = {}
        self.stand_ins: Found = {}
        """The rows of the stand-ins, who are users that a search has made up."""

    async def of(self, subjects: Sequence[Subject]) -> list[ResolvedSubject | RejectedSubject]:
        """Resolve each subject, and return the results in order.

        Raises UnavailableError if a provider, the store or a source cannot be asked.
        """
        distinct = {id(subject): subject for subject in subjects}
        known = {key: self._known[key] for key in distinct if key in self._known}
        if new := [subject for key, subject in distinct.items() if key not in known]:
            rows = await self.rows(
                [subject.id for subject in new if is_user(self._asker, subject.type)]
            )
            found = await together([self._resolve(subject, rows) for subject in new])
            known |= {id(subject): (subject, who) for subject, who in zip(new, found, strict=True)}
        self._known = known
        return [known[id(subject)][1] for subject in subjects]

    async def _resolve(self, subject: Subject, rows: Found) -> ResolvedSubject | RejectedSubject:
        asker = self._asker
        if is_token(subject.type):
            return await self._holder_of(subject.id)
        if not is_user(asker, subject.type):
            return RejectedSubject("A subject's type is user or token")
        if asker.tenant in asker.names.sharing:
            return RejectedSubject(SHARED)
        if not 0 < len(subject.id) <= ID_LENGTH:
            return RejectedSubject(f"A user's id has 1 to {ID_LENGTH:,} characters")
        if isinstance(row := rows.get(subject.id, ABSENT_ROW), Missing) and row is not ABSENT_ROW:
            why = (
                f'the source of tenant "{asker.tenant}", asked for {quoted(subject.id)}: {row.why}'
            )
            if not self._is_search:
                raise UnavailableError(why)  # as their call would get
            logger.error("request %s: %s", asker.request_id, why)
            return RejectedSubject("The user's row cannot be read")
        principal = await self._principal(subject, row if isinstance(row, dict) else {})
        if isinstance(principal, RejectedSubject):
            return principal
        principal = await self._with_ancestors(principal)
        return ResolvedSubject(
            self._request(asker.verified, principal, asker.token), has_token=False
        )

    async def _holder_of(self, token: str) -> ResolvedSubject | RejectedSubject:
        """Verify a relayed token, and return the subject who holds it.

        If the token is another tenant's, the asker does not learn even whether it is valid.
        """
        asker, refused = self._asker, "The token was refused"
        try:
            verified = await asker.runtime.resolver.resolve(
                asker.version.tenants, token, asker.tenant, request_id=asker.request_id
            )
        except TokenRejectedError as error:
            is_own = isinstance(error, TenantsTokenRejectedError) and error.tenant == asker.tenant
            return RejectedSubject(f"{refused}: {error.reason}" if is_own else refused)
        except UnavailableError:
            if self._is_of_another_tenant(token):
                return RejectedSubject(refused)
            raise
        if verified.caller.tenant != asker.tenant:
            return RejectedSubject(refused)
        principal = await asker.version.principal(verified, token)
        return ResolvedSubject(self._request(verified, principal, token), has_token=True)

    def _is_of_another_tenant(self, token: str) -> bool:
        with suppress(TokenRejectedError):
            if parsed := parse(token):
                own = self._asker.version.tenants.named(self._asker.tenant).tenant
                ours = self._asker.runtime.resolver.own_issuer
                return parsed.claims.get("iss") not in (*own.issuer, ours and ours.issuer)
        return False

    def _request(self, verified: VerifiedToken, principal: Principal, token: str) -> McpRequest:
        asker = self._asker
        audit, request_id = asker.runtime.audit, asker.request_id
        return McpRequest(
            audit,
            asker.version,
            verified,
            principal,
            request_id,
            token,
            store=asker.runtime.store,
            clock=asker.runtime.clock,
        )

    async def rows(self, ids: list[str]) -> Found:
        asker = self._asker
        if ids and all(id_ in self.stand_ins for id_ in ids):
            return self.stand_ins
        if not ids or (source := asker.version.tenants.named(asker.tenant).source) is None:
            return {}
        if (credentials := source.source.credentials) and credentials.is_delegated:
            return {}  # with the asker's token, it might answer with the asker's claims
        holder, seconds = asker.version.subject(asker.verified, asker.token), source.source.timeout
        return await source.load(list(dict.fromkeys(ids)), asker.tenant, holder, seconds=seconds)

    async def _principal(self, subject: Subject, row: Json) -> Principal | RejectedSubject:
        """Return the Principal for a user's row and properties.

        The result is cached, so a user's claims are mapped once for as long as they stay the same.
        """
        given = ascii((self._asker.tenant, subject.id, row, subject.properties)).encode()
        key, remembered = hashlib.sha256(given).digest(), self._asker.version.described_users
        if (principal := remembered.get(key)) is not None:
            return principal
        made = await offload(partial(self._mapped, subject, row), when=len(given) > _LONG_CLAIMS)
        return (
            made
            if self._is_search or isinstance(made, RejectedSubject)
            else remembered.put(key, made)
        )

    def _mapped(self, subject: Subject, row: Json) -> Principal | RejectedSubject:
        properties, engine = without_nulls(subject.properties), self._engine
        claims, client = row | properties, properties.get("client_id")
        if properties and _has_two_spellings(claims, properties):
            return RejectedSubject(
                "A property is spelt in two ways, or not as the user's row spells it"
            )
        sources = TokenClaims({} if client is None else {"client_id": client}, {}, {}, claims)
        try:
            mapped = map_claims(engine.settings, self._asker.tenant, sources, subject=subject.id)
        except TokenRejectedError as error:
            return RejectedSubject(
                f"A token with these properties would be refused: {error.reason}"
            )
        return Principal(engine, mapped.caller, name=mapped.name)

    async def _with_ancestors(self, principal: Principal) -> Principal:
        asker, engine = self._asker, self._engine
        tested = engine.tested_memberships
        if not nested_types(engine.settings, tested):
            return principal
        loader = asker.version.loader(asker.verified, asker.token)
        caller, _ = await with_ancestors(engine.settings, tested, principal.caller, loader)
        if caller == principal.caller:
            return principal
        return Principal(engine, caller, name=principal.name)


def _has_two_spellings(claims: Json, properties: Json) -> bool:
    spellings = Counter(map(loosely, claims))
    return any(spellings[loosely(name)] > 1 for name in properties)
