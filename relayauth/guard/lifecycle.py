"""Start-up, reload and shutdown."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from weakref import WeakSet

from mcp.server.connection import Connection

from relayauth.audit.stderr import defuse_log_records
from relayauth.components.kinds import cautions_of
from relayauth.config.load import load_settings
from relayauth.config.references import cautions
from relayauth.config.settings import Settings
from relayauth.config.text import files_below
from relayauth.errors import ConfigError, UnavailableError, quiet_if_uncaught
from relayauth.guard.bypasses import bypasses, laxer_copies
from relayauth.guard.runtime import Runtime
from relayauth.guard.version import PolicyVersion, build_engines
from relayauth.hooks.server import RELEASE
from relayauth.identity.tenants import Tenants, open_sources
from relayauth.policy.spelling.spellings import AS_WRITTEN

logger = logging.getLogger("relayauth")

POLL_SECONDS = 1.0
_SETTLE_SECONDS = 0.2
_NEEDS_A_RESTART = ("resource", "server", "state", "audit", "upstreams", "consent")
_ON_OR_OFF = ("graphql", "decisions")
_SUFFIXES = (".cedar", ".yaml", ".yml", ".graphql", ".gql")

Stamp = list[tuple[object, ...]]


class Lifecycle:
    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._depth = 0
        self._stamp: Stamp = []
        self._blamed: set[Path] = set()
        self._watcher: asyncio.Task[None] | None = None
        self.sessions: WeakSet[Connection] = WeakSet()
        """The legacy sessions to tell when lists change."""
        self.watched: list[Path] = []
        """Further files and folders whose change causes a reload."""
        self.preparers: list[Callable[[Settings], Awaitable[Callable[[], None]]]] = []
        """Each runs before a reload is compiled, and returns what undoes it if the reload fails."""

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """FastMCP enters a server's lifespan several times; the outermost counts."""
        self._depth += 1
        try:
            if self._depth == 1:
                await self._start()
            yield
        except ConfigError:
            quiet_if_uncaught()
            raise
        finally:
            self._depth -= 1
            if self._depth == 0:
                if self._watcher:
                    self._watcher.cancel()
                await asyncio.shield(self._runtime.close())

    async def reload(self) -> bool:
        """Take up the files as they are now. If they are broken, say so and change nothing."""
        runtime, undo = self._runtime, []
        self._stamp = stamp = await asyncio.to_thread(self._look)
        try:
            settings = await asyncio.to_thread(load_settings, runtime.settings.path)
            _refuse_fixed_changes(runtime.settings, settings)
            for prepare in self.preparers:
                undo.append(await prepare(settings))
            version = await self._compile(settings)
            if await asyncio.to_thread(self._look) == stamp:  # else it may be half old, half new
                runtime.audit.record(
                    "reload", outcome="loaded", policy_version=version.engine.version
                )
                runtime.version, undo = version, []
                await self.announce_changed_lists()
                return True
        except Exception as error:
            logger.error(
                "the change is not taken up, and the last good version stays:\n%s",
                error,
                exc_info=not isinstance(error, ConfigError | UnavailableError),
            )
            if isinstance(error, ConfigError):
                # The fault may be in a folder that the last good version knows nothing of.
                self._blamed |= {Path.cwd() / one.file for one in error.findings}
            if isinstance(error, UnavailableError):
                self._stamp = []  # no fault of the files: try again
            with suppress(UnavailableError):
                runtime.audit.record("reload", outcome="failed", detail=str(error))
        finally:
            for step in reversed(undo):
                step()
        return False

    async def announce_changed_lists(self) -> None:
        async def tell(session: Connection) -> None:
            with suppress(Exception):  # a session that is gone or stuck must not stop the rest
                async with asyncio.timeout(2):
                    for kind in ("tools", "prompts", "resources"):
                        await session.notify(f"notifications/{kind}/list_changed", None)

        await asyncio.gather(*map(tell, list(self.sessions)))
        for kind in ("tools", "prompts", "resources") if RELEASE >= (4, 2, 6) else ():
            await getattr(self._runtime.server, f"notify_{kind}_changed")()  # modern clients

    async def _start(self) -> None:
        runtime = self._runtime
        settings = runtime.settings
        if settings.audit is None:
            defuse_log_records()
        self._stamp = self._look()
        version = await self._compile(settings)
        try:
            runtime.audit.open()
        except OSError as error:
            message = f"the audit log cannot be opened: {error.strerror}"
            raise ConfigError([settings.finding(("audit",), message)]) from None
        try:
            await runtime.store.read("ready")
        except UnavailableError as error:
            logger.warning("answering 503 until this is mended: %s", error)
        runtime.version = version
        self._watcher = asyncio.create_task(self._watch())

    async def _compile(self, settings: Settings) -> PolicyVersion:
        runtime = self._runtime
        components = (await runtime.inventory.survey()).entries
        operations = [one.operation for one in components]
        findings = bypasses(runtime.server, settings, components) + cautions(settings)
        findings += cautions_of(runtime.server)
        spellings = AS_WRITTEN
        try:
            engines = await asyncio.to_thread(
                build_engines, settings, operations, runtime.server.name
            )
            findings += [*engines[0].findings, *laxer_copies(engines[0], components)]
            spellings = engines[0].spellings
        except ConfigError as error:
            findings += error.findings
        previous = runtime.version.tenants if runtime.version else None
        sources = open_sources(
            settings, runtime.http, runtime.clock, previous.sources if previous else None, spellings
        )
        findings += await asyncio.to_thread(sources.open_all)
        if faults := [finding for finding in findings if not finding.warning]:
            raise ConfigError(faults)
        for finding in findings:
            logger.warning("%s", finding)
        tenants = Tenants(settings, runtime.http, runtime.clock, previous, sources)
        return PolicyVersion(*engines, tenants)

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            if (stamp := await asyncio.to_thread(self._look)) != self._stamp:
                # A file that is being written may lack its forbids; wait until it lies still.
                await asyncio.sleep(_SETTLE_SECONDS)
                if await asyncio.to_thread(self._look) == stamp:
                    await self.reload()

    def _look(self) -> Stamp:
        """Polled by path, so that a swapped symbolic link shows as any other change does."""
        settings, stamp = self._runtime.settings, Stamp()
        places = (settings.path, settings.policies, settings.shadow, settings.tenant_folder)
        rows = (source.file for source in settings.sources.values())
        for place in filter(None, (*places, *rows, *self.watched, *sorted(self._blamed))):
            try:
                for path in files_below(place, *_SUFFIXES) if place.is_dir() else [place]:
                    status = os.stat(path)
                    stamp.append((path, status.st_ino, status.st_size, status.st_ctime_ns))
            except (OSError, ConfigError) as error:
                stamp.append((place, str(error)))
        return list(dict.fromkeys(stamp))


def _refuse_fixed_changes(old: Settings, new: Settings) -> None:
    changed = [k for k in _NEEDS_A_RESTART if getattr(old, k) != getattr(new, k)]
    changed += [k for k in _ON_OR_OFF if (getattr(old, k) is None) != (getattr(new, k) is None)]
    if changed:
        raise ConfigError(
            new.finding((key,), f"a change of {key} needs a restart") for key in changed
        )
