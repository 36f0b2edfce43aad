"""Compiles the config and policy files into a version that can be served."""

import asyncio
from collections.abc import Awaitable, Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from relayauth.components.kinds import cautions_of
from relayauth.config.files import ConfigFiles
from relayauth.config.load import validate_config
from relayauth.config.references import cautions
from relayauth.config.settings import Settings
from relayauth.errors import ConfigError, Finding
from relayauth.guard.bypasses import bypasses, laxer_copies
from relayauth.guard.reload.holding import Selection, Selector
from relayauth.guard.runtime import Runtime
from relayauth.guard.version import PolicyVersion, build_engines
from relayauth.identity.tenants import Tenants, open_sources
from relayauth.policy.cedar.files import policies_in, read_policy_files
from relayauth.policy.spelling.spellings import AS_WRITTEN

_NEEDS_A_RESTART = ("resource", "server", "state", "audit", "upstreams", "consent")
_ON_OR_OFF = ("graphql", "decisions", "approvals")

Preparer = Callable[[Settings], Awaitable[Callable[[], None]]]
"""Runs before new settings are compiled, and returns what undoes it if they are not taken up."""


@dataclass(frozen=True)
class Compiled:
    """A version that is ready to serve, with the files chosen for it and what to report of them."""

    version: PolicyVersion
    selection: Selection
    warnings: Sequence[Finding]
    held_back: Mapping[str, Sequence[Finding]]
    """The faults for which tenants are held back."""


class Compiler:
    """Compiles the files for one start or reload, and can undo what it has prepared."""

    def __init__(self, runtime: Runtime, preparers: Sequence[Preparer]) -> None:
        self._runtime = runtime
        self._preparers = preparers
        self._undo: list[Callable[[], None]] = []
        self._last: tuple[PolicyVersion, list[Finding]] | None = None

    async def compile(
        self, config: ConfigFiles, before: Selection | None, being_written: Collection[str | None]
    ) -> Compiled:
        """Compile the files, holding back any tenant whose own files have faults.

        Raises ConfigError if nothing can be served. Call `undo` unless the result is taken up.
        """
        reading = await asyncio.to_thread(validate_config, config, config.tenants)
        shared = reading.checked()
        _refuse_fixed_changes(self._runtime.settings, shared)
        policies = await asyncio.to_thread(read_policy_files, shared.policies, shared.shadow)
        selector = Selector(config, policies, before, being_written)
        selection = await selector.select(self._faults_of)
        assert self._last is not None
        version, warnings = self._last
        return Compiled(version, selection, warnings, dict(selector.faults))

    @property
    def version(self) -> PolicyVersion | None:
        """The last version that was compiled."""
        return self._last[0] if self._last else None

    def undo(self) -> None:
        while self._undo:
            self._undo.pop()()

    async def _faults_of(self, selection: Selection) -> Sequence[Finding]:
        self.undo()
        self._last = None
        try:
            self._last = await self._version_of(selection)
        except ConfigError as error:
            return error.findings
        return ()

    async def _version_of(self, selection: Selection) -> tuple[PolicyVersion, list[Finding]]:
        runtime = self._runtime
        settings = await self._settings_of(selection)
        components = (await runtime.inventory.survey()).entries
        operations = [entry.operation for entry in components]
        findings = bypasses(runtime.server, settings, components) + cautions(settings)
        findings += cautions_of(runtime.server)
        spellings = AS_WRITTEN
        try:
            policies = await asyncio.to_thread(
                policies_in, settings.policies, selection.policies, settings.tenant_names
            )
            engines = await asyncio.to_thread(
                build_engines, settings, policies, operations, runtime.server.name
            )
            findings += [*engines[0].findings, *laxer_copies(engines[0], components)]
            spellings = engines[0].spellings
        except ConfigError as error:
            findings += error.findings
        previous = runtime.version.tenants if runtime.version else None
        earlier, unread = previous.sources if previous else None, selection.with_their_last_config
        sources = open_sources(settings, runtime.http, runtime.clock, earlier, spellings, unread)
        findings += await asyncio.to_thread(sources.open_all)
        if faults := [finding for finding in findings if not finding.warning]:
            raise ConfigError(faults)
        unavailable = selection.in_state("unavailable")
        tenants = Tenants(settings, runtime.http, runtime.clock, previous, sources, unavailable)
        return PolicyVersion(*engines, tenants), findings

    async def _settings_of(self, selection: Selection) -> Settings:
        served, left_out = self._runtime.settings, selection.left_out
        if selection.written is served.files and left_out == served.left_out:
            return served  # at start-up, when all was prepared with these
        kept = {name: served.tenants[name] for name in selection.with_their_last_config}
        reading = await asyncio.to_thread(validate_config, selection.config, left_out, kept)
        settings = reading.checked()
        for prepare in self._preparers:
            self._undo.append(await prepare(settings))
        return settings


def _refuse_fixed_changes(old: Settings, new: Settings) -> None:
    changed = [k for k in _NEEDS_A_RESTART if getattr(old, k) != getattr(new, k)]
    changed += [k for k in _ON_OR_OFF if (getattr(old, k) is None) != (getattr(new, k) is None)]
    if (
        old.approvals
        and new.approvals
        and old.approvals.encryption_key != new.approvals.encryption_key
    ):
        changed.append("approvals")
    if changed:
        raise ConfigError(
            new.finding((key,), f"a change of {key} needs a restart") for key in changed
        )
