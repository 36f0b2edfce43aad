"""Starts a protected server, reloads its files when they change, and shuts it down."""

import asyncio
import logging
from collections.abc import AsyncIterator, Callable, Collection, Coroutine
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from weakref import WeakSet

from mcp.server.connection import Connection

from relayauth.audit.stderr import defuse_log_records, defuse_own_log_records
from relayauth.audit.telemetry import count_reload
from relayauth.config.files import read_config
from relayauth.errors import ConfigError, UnavailableError, quiet_if_uncaught
from relayauth.guard.reload.compiling import Compiled, Compiler, Preparer
from relayauth.guard.reload.holding import Selection
from relayauth.guard.reload.reporting import HeldBack
from relayauth.guard.reload.stamps import Owner, Stamps, changed_owners, stamps_of
from relayauth.guard.runtime import Runtime
from relayauth.hooks.server import RELEASE
from relayauth.repeats import outages

logger = logging.getLogger("relayauth")

POLL_SECONDS = 1.0
_SETTLE_SECONDS = 0.2
_CHORES_END_WITHIN = 1.0


class Lifecycle:
    """Loads a server's files at start-up, watches them for changes, and closes all at the end."""

    def __init__(self, runtime: Runtime) -> None:
        self._runtime = runtime
        self._depth = 0
        self._stamps: Stamps = {}
        self._blamed: set[tuple[Owner, Path]] = set()
        self._selection: Selection | None = None
        self._held_back = HeldBack(runtime.audit)
        self._tasks: list[asyncio.Task[None]] = []
        self.sessions: WeakSet[Connection] = WeakSet()
        """The legacy sessions to tell when lists change."""
        self.watched: list[Path] = []
        """Further files and folders whose change causes a reload."""
        self.preparers: list[Preparer] = []
        self.chores: list[Callable[[], Coroutine[None, None, None]]] = [self._watch]
        """The background jobs, each of which runs for as long as the server does."""

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Start on entry, and shut down on exit.

        FastMCP enters a server's lifespan several times, and only the outermost counts.
        """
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
                for task in self._tasks:
                    task.cancel()
                self._held_back.close()
                await asyncio.shield(self._close())

    async def _close(self) -> None:
        """Wait for the chores to end, and then close the runtime.

        In the other order, a chore could connect to the store after it is closed.
        """
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_CHORES_END_WITHIN)
        await self._runtime.close()

    async def reload(self, being_written: Collection[Owner] = ()) -> bool:
        """Serve the files as they are now, and return whether that succeeded.

        If shared files are broken, nothing changes.
        """
        runtime, compiler = self._runtime, Compiler(self._runtime, self.preparers)
        try:
            if (compiled := await self._compile_at_rest(compiler, set(being_written))) is None:
                return False
            version = compiled.version.engine.version
            runtime.audit.record("reload", outcome="loaded", policy_version=version)
            self._take_up(compiled)
        except Exception as error:
            self._refuse(error)
            return False
        finally:
            if runtime.version is not compiler.version:
                compiler.undo()
        count_reload("loaded")
        await self.announce_changed_lists()
        return True

    async def _compile_at_rest(
        self, compiler: Compiler, being_written: set[Owner]
    ) -> Compiled | None:
        """Compile the files, again if need be, so that none is used which changed meanwhile.

        What was read while it changed may be half old and half new, and so lack its forbids. A
        tenant whose files are changing is held back for now. If shared files are changing, the
        answer is None.
        """
        stamps = await asyncio.to_thread(self._look)
        while None not in being_written:
            # With no stamp, their files are read again at the next look.
            self._stamps = stamps | {owner: set() for owner in being_written}
            config = await asyncio.to_thread(read_config, self._runtime.settings.path)
            compiled = await compiler.compile(config, self._selection, being_written)
            changed = changed_owners(stamps, await asyncio.to_thread(self._look))
            if changed <= being_written:
                return compiled
            being_written |= changed
        return None

    def _take_up(self, compiled: Compiled) -> None:
        self._runtime.version, self._selection = compiled.version, compiled.selection
        for finding in compiled.warnings:
            logger.warning("%s", finding)
        self._held_back.report(compiled)
        written = compiled.selection.written
        self._blamed = {
            (name, path) for name in compiled.held_back for path in written.paths_named_by(name)
        }

    def _refuse(self, error: Exception) -> None:
        count_reload("failed")
        logger.error(
            "the change is not taken up, and the last good version stays:\n%s",
            error,
            exc_info=not isinstance(error, ConfigError | UnavailableError),
        )
        if isinstance(error, ConfigError):
            # The fault may be in a folder that the last good version knows nothing of.
            files = {(finding.tenant, Path.cwd() / finding.file) for finding in error.findings}
            self._blamed = self._blamed | files
        if isinstance(error, UnavailableError):
            self._stamps = {}  # no fault of the files: try again
        with suppress(UnavailableError):
            self._runtime.audit.record("reload", outcome="failed", detail=str(error))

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
        defuse_own_log_records()
        if settings.audit is None:
            defuse_log_records()
        self._stamps = self._look()
        compiled = await Compiler(runtime, self.preparers).compile(settings.files, None, ())
        try:
            runtime.audit.open()
        except OSError as error:
            message = f"the audit log cannot be opened: {error.strerror}"
            raise ConfigError([settings.finding(("audit",), message)]) from None
        try:
            await runtime.store.read("ready")
        except UnavailableError as error:
            logger.warning("answering 503 until this is mended: %s", error)
        self._take_up(compiled)
        self._tasks = [asyncio.create_task(chore()) for chore in self.chores]

    async def _watch(self) -> None:
        while True:
            await asyncio.sleep(POLL_SECONDS)
            try:
                await self._reload_if_changed()
            except Exception as error:  # nothing may end the watch, or no forbid would ever load
                outages.error("the files cannot be watched for changes: %r", error)

    async def _reload_if_changed(self) -> None:
        if (stamps := await asyncio.to_thread(self._look)) != self._stamps:
            await asyncio.sleep(_SETTLE_SECONDS)
            being_written = changed_owners(stamps, await asyncio.to_thread(self._look))
            if not changed_owners(self._stamps, stamps) <= being_written:
                await self.reload(being_written)

    def _look(self) -> Stamps:
        settings = self._runtime.settings
        shared = [(None, path) for path in self.watched]
        return stamps_of(settings, [*shared, *self._blamed])
