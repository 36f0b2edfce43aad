"""Scopes as the pages show them, and what a set of ticks grants."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from relayauth.config.scopes import ScopeEntry, Scopes
from relayauth.config.settings import Settings
from relayauth.config.tenant import Client
from relayauth.consent.storage.records import Grant

_UNLISTED = ScopeEntry()


@dataclass(frozen=True, slots=True)
class ShownScope:
    name: str
    description: str
    high_risk: bool


@dataclass(frozen=True, slots=True)
class ScopeChoice:
    """One row of the consent page. `includes` and `needed_by` hold descriptions."""

    scope: ShownScope
    is_fixed: bool
    includes: list[str]
    needed_by: list[str]


@dataclass(frozen=True, slots=True)
class ScopeView:
    """The server's scopes as they work for one client, with or without a bound."""

    scopes: Scopes
    client: Client | None
    bound: bool

    @classmethod
    def of(cls, settings: Settings, grant: Grant) -> "ScopeView":
        client = settings.client(grant.sign_in.tenant, grant.client)
        return cls(settings.scopes, client, grant.is_bound)

    def in_force(self, names: Sequence[str]) -> list[ShownScope]:
        """List all that a token with these scopes may do: those first, then what they imply."""
        in_force = self._closure(names)
        named = [name for name in names if name in in_force]
        return [self._shown(name) for name in (*named, *sorted(in_force.difference(named)))]

    def choices(self, offered: Sequence[str]) -> list[ScopeChoice]:
        """Return the consent page's row for each offered scope.

        A connect scope cannot be unticked, and neither can a scope that a connect scope implies.
        """
        fixed = self._closure(self.scopes.connect)
        choices = []
        for name in offered:
            others = [other for other in offered if other != name]
            needed_by = [other for other in others if name in self._closure([other])]
            choice = ScopeChoice(
                scope=self._shown(name),
                is_fixed=name in fixed,
                includes=sorted(map(self._describe, self._closure([name]) - {name})),
                needed_by=[self._describe(other) for other in needed_by],
            )
            choices.append(choice)
        return choices

    def granted(self, offered: Sequence[str], ticked: Collection[str]) -> tuple[str, ...]:
        """Return the offered scopes that these ticks grant.

        An unticked scope is never in force, so each scope that implies it is left out too.
        """
        unticked = set(offered).difference(ticked)
        return tuple(
            name for name in offered if unticked.isdisjoint({name, *self._closure([name])})
        )

    def _closure(self, names: Iterable[str]) -> frozenset[str]:
        return self.scopes.in_force(names, self.client, bound=self.bound)

    def _shown(self, name: str) -> ShownScope:
        """Describe a scope for a page. It is as risky as the worst of all that it brings along."""
        entries = [self.scopes.catalog.get(held, _UNLISTED) for held in self._closure([name])]
        return ShownScope(name, self._describe(name), any(entry.high_risk for entry in entries))

    def _describe(self, name: str) -> str:
        return self.scopes.catalog.get(name, _UNLISTED).description or name
