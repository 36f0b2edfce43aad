"""Chooses the files that each tenant is served with, so that its fault stops no other tenant."""

from collections import defaultdict
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from relayauth.config.document import Document
from relayauth.config.files import ConfigFiles
from relayauth.errors import ConfigError, Finding
from relayauth.policy.cedar.files import PolicyFile

State = Literal["current", "last_good", "unavailable"]


@dataclass(frozen=True)
class TenantFiles:
    """One version of a tenant's config and policies that it could be served with."""

    state: State
    config: Document | None = None
    policies: Sequence[PolicyFile] = ()
    has_its_last_config: bool = False
    """Whether its config and the rows of its source are kept as they were served."""


_LEFT_OUT = TenantFiles("unavailable")


@dataclass(frozen=True)
class Selection:
    """The shared files as they are now, and a version of each tenant's."""

    written: ConfigFiles
    shared_policies: Sequence[PolicyFile]
    tenants: Mapping[str, TenantFiles]

    @property
    def config(self) -> ConfigFiles:
        chosen = {name: files.config for name, files in self.tenants.items() if files.config}
        return replace(self.written, tenants=self.written.tenants | chosen)

    @property
    def left_out(self) -> set[str]:
        return {name for name, files in self.tenants.items() if files.config is None}

    @property
    def policies(self) -> list[PolicyFile]:
        own = (file for files in self.tenants.values() for file in files.policies)
        return [*self.shared_policies, *own]

    def in_state(self, state: State) -> set[str]:
        return {name for name, files in self.tenants.items() if files.state == state}

    @property
    def with_their_last_config(self) -> set[str]:
        return {name for name, files in self.tenants.items() if files.has_its_last_config}

    def without(self, names: Collection[str]) -> "Selection":
        return replace(self, tenants={**self.tenants, **dict.fromkeys(names, _LEFT_OUT)})


FaultsOf = Callable[[Selection], Awaitable[Sequence[Finding]]]


class Selector:
    """Tries the files as they are, and holds back tenants until the rest has no fault."""

    def __init__(
        self,
        config: ConfigFiles,
        policies: Sequence[PolicyFile],
        before: Selection | None,
        being_written: Collection[str | None],
    ) -> None:
        self.faults: dict[str, list[Finding]] = defaultdict(list)
        """Why each tenant is held back."""
        served = before.tenants if before else {}
        # A file that is being replaced may be missing for a moment.
        missing = {
            name: files.config
            for name, files in served.items()
            if files.config and name in being_written and name not in config.tenants
        }
        if missing:
            config = replace(config, tenants=config.tenants | missing)
        self._config = config
        contested = _contested_issuers(config, before)
        by_owner: dict[str | None, list[PolicyFile]] = defaultdict(list)
        for file in policies:
            by_owner[file.tenant if file.tenant in config.tenants else None].append(file)
        self._shared = by_owner[None]
        self._choices: dict[str, list[TenantFiles]] = {}
        """The versions of each tenant's files that are still to be tried, the best first."""
        self._changed: set[str] = set()
        for name, document in config.tenants.items():
            current = TenantFiles("current", document, by_owner[name])
            good = served.get(name, _LEFT_OUT)
            last_good = _last_good(current, good, is_being_written=name in being_written)
            # With its config alone a tenant is not served, but its logouts are still recorded.
            config_alone = TenantFiles("unavailable", document)
            self._choices[name] = [current, *last_good, config_alone, _LEFT_OUT]
            if not (last_good and _same_files(current, good)):
                self._changed.add(name)
            if name in contested:
                self._choices[name] = [current, *last_good[-1:], _LEFT_OUT]
                self._hold_back(name, [contested[name], *document.findings])
            elif name in being_written:
                why = Finding(document.file, 0, f'the files of "{name}" are still being written')
                self._hold_back(name, [why])

    async def select(self, faults_of: FaultsOf) -> Selection:
        """Try selections until `faults_of` finds no fault in one, and return that one.

        So the result is the last that `faults_of` was given. Raises ConfigError if the shared files
        have a fault, or no tenant could be served.
        """
        while True:
            best = {name: choices[0] for name, choices in self._choices.items()}
            selection = Selection(self._config, self._shared, best)
            if best and len(selection.in_state("unavailable")) == len(best):
                raise ConfigError(fault for own in self.faults.values() for fault in own)
            if not (faults := await faults_of(selection)):
                return selection
            if not (blamed := await self._blame(selection, faults, faults_of)):
                earlier = (fault for own in self.faults.values() for fault in own)
                raise ConfigError([*faults, *earlier])
            for name, own in blamed.items():
                self._hold_back(name, own)

    def _hold_back(self, name: str, faults: Sequence[Finding]) -> None:
        self.faults[name] += [fault for fault in faults if fault not in self.faults[name]]
        del self._choices[name][0]
        if self._choices[name][0].has_its_last_config:
            self._changed.discard(name)
        else:
            self._changed.add(name)

    async def _blame(
        self, selection: Selection, faults: Sequence[Finding], faults_of: FaultsOf
    ) -> Mapping[str, Sequence[Finding]]:
        """Return the tenants to hold back for these faults, each with its own faults.

        Tenants whose files have changed are blamed first, as the others were served until now.
        """
        present = selection.tenants.keys() - selection.left_out
        by_owner: dict[str, list[Finding]] = defaultdict(list)
        shared = []
        for fault in faults:
            if fault.tenant is not None and fault.tenant in present:
                by_owner[fault.tenant].append(fault)
            else:
                shared.append(fault)
        suspects = sorted(self._changed & present)
        if own := {name: by_owner[name] for name in suspects if name in by_owner}:
            return own
        fault = (shared or faults)[0]
        if cause := await _cause_of(fault, suspects, selection, faults_of):
            return {cause: [fault]}
        return {} if shared else by_owner


def _last_good(
    current: TenantFiles, served: TenantFiles, *, is_being_written: bool
) -> list[TenantFiles]:
    """Return the earlier files that a tenant can fall back on, the best first.

    Its new config is tried with its old policies, because broken policies must not keep the
    operator from changing its issuer or users.
    """
    if served.state == "unavailable":
        return []
    whole = replace(served, state="last_good", has_its_last_config=True)
    if is_being_written or current.policies == served.policies:
        return [whole]
    return [TenantFiles("last_good", current.config, served.policies), whole]


def _contested_issuers(config: ConfigFiles, before: Selection | None) -> dict[str, Finding]:
    """Return a finding for each tenant that names an issuer which another tenant names too.

    A tenant that is being served with that issuer keeps it. This goes by what is written, or else a
    tenant with a further fault would lose its users.
    """
    claimants: dict[str, list[str]] = defaultdict(list)
    for name in config.tenants:
        for issuer in config.issuers_named_by(name):
            claimants[issuer].append(name)
    owned: set[tuple[str, str]] = set()
    if before:
        served, names = before.config, before.tenants.keys() - before.left_out
        owned = {(name, issuer) for name in names for issuer in served.issuers_named_by(name)}
    contested = {}
    for issuer, claiming in claimants.items():
        for name in claiming if claiming[1:] else ():
            if (name, issuer) not in owned:
                other = next(claimant for claimant in claiming if claimant != name)
                text = f'tenant "{other}" has the issuer "{issuer}" too'
                contested[name] = config.finding(("tenants", name, "issuer"), text)
    return contested


async def _cause_of(
    fault: Finding, suspects: list[str], selection: Selection, faults_of: FaultsOf
) -> str | None:
    """Find, by halving, the tenant that brings about a fault in files which are not its own."""

    async def shows_with_the_first(count: int) -> bool:
        return fault in await faults_of(selection.without(suspects[count:]))

    if not suspects or await shows_with_the_first(0):
        return None
    too_few, enough = 0, len(suspects)
    while enough - too_few > 1:
        middle = (too_few + enough) // 2
        if await shows_with_the_first(middle):
            enough = middle
        else:
            too_few = middle
    return suspects[enough - 1]


def _same_files(first: TenantFiles, second: TenantFiles) -> bool:
    """Say whether two versions of a tenant's files have the same content.

    The line numbers of its config do not count: they move when another tenant's are edited.
    """
    assert first.config and second.config
    return first.config.data == second.config.data and first.policies == second.policies
