"""What one configuration makes of a token: whether it is let in, and its roles and scopes."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cache, cached_property

from cvc5 import Kind

from relayauth.config.consent import REGISTERED
from relayauth.config.fields import closure
from relayauth.config.settings import Settings
from relayauth.config.tenant import Client
from relayauth.policy.cedar.shapes import Scalar, SetOf
from relayauth.review.solver import terms as t
from relayauth.review.solver.operators import like
from relayauth.review.solver.request import BOUND, CLIENT, HAS_CLIENT, ROLES, SCOPES, TENANT
from relayauth.review.solver.terms import Term
from relayauth.review.solver.values import Symbolic


def in_tenant(name: str | None) -> Term:
    return t.TRUE if name is None else t.equal(TENANT, t.text(name))


class CallerTerms:
    """The terms for what one configuration makes of any caller: admission, roles and scopes."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.clients: dict[tuple[str, str | None], tuple[Term, Client]] = {}
        """Each client by its tenant and name, with the test for it. The name None stands for the
        registered clients."""
        admitted = []
        for name, tenant in settings.tenants.items():
            tests = {id_: t.equal(CLIENT, t.text(id_)) for id_ in tenant.clients or ()}
            own: dict[str | None, Term] = {**tests}  # type: ignore[dict-item]
            if settings.client(name, REGISTERED):
                own[None] = t.both(self._is_registered, t.negated(t.any_of(tests.values())))
            for client_id, test in own.items():
                if client := settings.client(name, REGISTERED if client_id is None else client_id):
                    self.clients[name, client_id] = (
                        t.both(in_tenant(name), HAS_CLIENT, test),
                        client,
                    )
            listed = t.both(HAS_CLIENT, t.any_of(own.values()))
            admitted.append(t.both(in_tenant(name), t.TRUE if tenant.clients is None else listed))
        self.admitted = t.any_of(admitted)
        nameless = t.both(t.negated(HAS_CLIENT), t.any_of(map(in_tenant, settings.tenants)))
        self.admitted_to_the_pages = nameless
        self.admitted_without_a_token = t.both(
            t.equal(SCOPES, t.NOTHING), t.either(nameless, self.admitted)
        )

    @property
    def _is_registered(self) -> Term:
        """The test for a client that has registered, or that has a metadata document.

        Whether a URL is that of a client's document is left open.
        """
        terms = self._settings.consent.registration if self._settings.consent else None
        hosts = tuple(terms.document_hosts) if terms else ()
        document = (
            t.both(like(CLIENT, ("http", "")), t.variable(hosts, t.BOOL)) if hosts else t.FALSE
        )
        return t.either(like(CLIENT, (REGISTERED, "")), document)

    @cached_property
    def roles(self) -> Symbolic:
        givers = _givers(self._settings.principal.roles)
        return _names("Role", ROLES, givers, t.TRUE, lambda role: _any_in(ROLES, givers, role))

    @cached_property
    def scopes(self) -> Symbolic:
        return self.scopes_from(SCOPES)

    def holds(self, scopes: Iterable[str]) -> Term:
        assert self.scopes.lookup
        return t.all_of(map(self.scopes.lookup, sorted(scopes)))

    def scopes_from(self, claimed: Term) -> Symbolic:
        """The scopes in force, from the `claimed` ones, as `Scopes.in_force` works them out."""
        scopes = self._settings.scopes
        implies = {name: entry.implies for name, entry in scopes.catalog.items()}
        void = scopes.resource_required
        if_bound = _givers(implies)
        if_not = _givers({name: more for name, more in implies.items() if name not in void})
        found = ((test, scopes.ceiling(client)) for test, client in self.clients.values())
        ceilings = [(test, ceiling) for test, ceiling in found if ceiling is not None]

        def in_force(name: str) -> Term:
            given = _any_in(claimed, if_bound, name)
            if void:
                unbound = t.FALSE if name in void else _any_in(claimed, if_not, name)
                given = given if given == unbound else t.choose(BOUND, given, unbound)
            return t.both(given, *(t.negated(test) for test, most in ceilings if name not in most))

        special = void.union(if_bound, *(ceiling for _, ceiling in ceilings))
        unlimited = t.negated(t.any_of(test for test, _ in ceilings))
        return _names("String", claimed, special, unlimited, in_force)


def _givers(implies: Mapping[str, Iterable[str]]) -> dict[str, list[str]]:
    givers = defaultdict(list)
    for name in sorted(implies):
        for implied in closure([name], implies) - {name}:
            givers[implied].append(name)
    return dict(givers)


def _any_in(claimed: Term, givers: Mapping[str, list[str]], name: str) -> Term:
    return t.any_of(t.member(t.text(giver), claimed) for giver in (name, *givers.get(name, ())))


def _names(
    type_: str, claimed: Term, special: Iterable[str], others: Term, test: Callable[[str], Term]
) -> Symbolic:
    """The `special` names that pass the test and, if `others` holds, all other claimed ones."""
    test, names = cache(test), sorted(special)
    rest = t.term(Kind.SET_MINUS, claimed, t.set_of(map(t.text, names)))
    parts = [(others, rest), *((test(name), t.set_of([t.text(name)])) for name in names)]
    whole = t.union(t.choose(held, part, t.NOTHING) for held, part in parts)
    return Symbolic(SetOf(Scalar(type_)), whole, lookup=test)
