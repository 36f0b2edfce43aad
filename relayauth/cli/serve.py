"""`relayauth serve`."""

import asyncio
import gc
import logging
import os
import signal
import socket
import sys
import tempfile
import threading
import traceback
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn
from urllib.parse import urlsplit

from cyclopts import Parameter, validators

from relayauth.cli.common import DEFAULT_CONFIG, Config
from relayauth.cli.exporters import MetricsAddress, check_options, exporting
from relayauth.cli.processes import (
    SHUTDOWN_SECONDS,
    Roll,
    allow_more_descriptors,
    end_on_time_after_a_signal,
    end_with_the_parent,
    end_workers_on_time_after_a_signal,
)
from relayauth.errors import ConfigError, RelayAuthError

if TYPE_CHECKING:
    from fastmcp.server.http import StarletteWithLifespan

    from relayauth.config.settings import Settings

Port = Annotated[int | None, Parameter(validator=validators.Number(gte=1, lte=65535))]

_CONFIG_VARIABLE = "RELAYAUTH_WORKER_CONFIG"
_ROLL_VARIABLE = "RELAYAUTH_WORKER_ROLL"
_SWITCH_SECONDS = 0.0002
_GENERATIONS = (10_000, 2, 40)


def serve(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    host: str = "127.0.0.1",
    port: Port = None,
    workers: Annotated[int, Parameter(validator=validators.Number(gte=1))] = 1,
    stateless: bool = False,
    metrics_port: Port = None,
) -> int:
    """Serve the protected server over HTTP.

    Args:
        host: The address to listen on.
        port: Default: that of `resource` if it is on loopback, else 8000.
        workers: Processes. With several, legacy sessions keep no state.
        stateless: Keep no legacy sessions, so that any replica can answer any request.
        metrics_port: Serve Prometheus metrics at /metrics on this port of the same address. It
            needs the `otel` extra, and one worker.
    """
    import uvicorn

    from relayauth.config.fields import is_loopback
    from relayauth.config.load import read_settings, stop_everyone
    from relayauth.hooks.server import started
    from relayauth.loading.offline import examine

    check_options(metrics_port, workers)
    reading = read_settings(config)
    settings = reading.without_broken_tenants()
    if settings is None or workers > 1:
        _, findings = asyncio.run(examine(config, offline=False))
        faults = [finding for finding in findings if not finding.warning]
        if settings is None or stop_everyone(faults, settings.tenant_names):
            raise ConfigError(faults)
    url = urlsplit(settings.resource)
    port = port or (url.port if is_loopback(url.hostname) else None) or 8000
    if metrics_port == port:
        raise RelayAuthError(f"--metrics-port needs a port of its own, and {port} serves MCP")
    _try_to_listen(host, port)
    options: dict[str, Any] = {
        "host": host,
        "port": port,
        "access_log": False,
        "log_level": "warning",
        "timeout_graceful_shutdown": SHUTDOWN_SECONDS,
        # Left to itself, uvicorn takes httptools if that is installed, which reads headers of any
        # size and passes a request's trailers on as headers.
        "http": "h11",
        "loop": "asyncio",  # uvloop would take the signals that set the deadline of a shutdown
        # Room for a token of 32 KiB, and to refuse a larger one by name.
        "h11_max_incomplete_event_size": 256 * 1024,
    }
    notice = f"Serving {settings.resource} on {host}:{port}"
    if workers > 1:
        os.environ[_CONFIG_VARIABLE] = str(settings.path)
        print(f"{notice} with {workers} workers", file=sys.stderr)
        with tempfile.TemporaryDirectory(prefix="relayauth-") as folder:
            os.environ[_ROLL_VARIABLE] = path = os.path.join(folder, "workers")
            end_workers_on_time_after_a_signal()
            uvicorn.run(f"{__name__}:worker_app", factory=True, workers=workers, **options)
            if Roll(Path(path)).has_given_up:
                raise RelayAuthError("no worker could start")
        return 0
    app = _app(settings, stateless=stateless)
    metrics = MetricsAddress(host, metrics_port) if metrics_port else None

    async def run() -> RelayAuthError | None:
        # Entered here first, so that a bad policy is an error of this command and not of uvicorn.
        async with started(app.state.fastmcp_server), AsyncExitStack() as stack:
            try:
                stack.enter_context(exporting(metrics))
            except RelayAuthError as error:
                return error  # raised here, the lifespan's task groups would wrap it
            print(notice, file=sys.stderr)
            # Uvicorn raises the signal again after draining, which would cut our shutdown short.
            for number in (signal.SIGINT, signal.SIGTERM):
                signal.signal(number, lambda *_: None)
            await uvicorn.Server(uvicorn.Config(app, **options)).serve()
        return None

    if refusal := asyncio.run(run()):
        raise refusal
    return 0


def _try_to_listen(host: str, port: int) -> None:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        raise RelayAuthError(f"cannot listen on {host}:{port}: {error.strerror}") from None


def worker_app() -> "StarletteWithLifespan":
    """Make the app of one worker, when `serve` has several.

    A session would live in one worker while its requests go to any, so there are none.
    """
    from relayauth.config.load import load_sound_settings

    roll = Roll(Path(os.environ[_ROLL_VARIABLE]))

    def fail(error: Exception) -> NoReturn:
        is_ours = isinstance(error, RelayAuthError)
        roll.fail_to_start(error if is_ours else "".join(traceback.format_exception(error)))

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    try:
        app = _app(load_sound_settings(Path(os.environ[_CONFIG_VARIABLE])), stateless=True)
    except Exception as error:
        fail(error)
    lifespan = app.router.lifespan_context

    @asynccontextmanager
    async def as_a_worker(app: Any) -> AsyncIterator[Any]:
        async with AsyncExitStack() as stack:
            try:
                state = await stack.enter_async_context(lifespan(app))
                stack.enter_context(exporting())
            except Exception as error:
                fail(error)
            roll.join()
            yield state

    app.router.lifespan_context = as_a_worker
    return app


def _app(settings: "Settings", *, stateless: bool) -> "StarletteWithLifespan":
    from relayauth.guard.http.routes import health_routes
    from relayauth.loading.server import protected_server
    from relayauth.repeats import is_due

    logging.getLogger("uvicorn.error").addFilter(_is_not_a_cancelled_request)
    logging.getLogger("asyncio").addFilter(is_due)  # it reports each connection that it must refuse
    allow_more_descriptors()
    server, installed = protected_server(settings)
    installed.verifier.routes += health_routes(installed.runtime)
    app = server.http_app(stateless_http=stateless)
    end_on_time_after_a_signal()
    tune_the_process()
    return app


def tune_the_process() -> None:
    """Set the thread switch interval and the garbage collector for serving.

    Only `serve` does so. An app that embeds relayauth keeps its own settings.
    """
    # While a thread filters a large result, the event loop gives up the interpreter's lock dozens
    # of times in one request. By default it would wait 5 ms each time to get it back.
    sys.setswitchinterval(_SWITCH_SECONDS)
    # A large request sets off full collections, which would go through all that was imported.
    gc.collect()
    gc.freeze()
    # At the default of 700, the objects of requests in flight are taken for long-lived ones.
    # The middle generation is gone through sooner than by default, so that this stays short.
    gc.set_threshold(*_GENERATIONS)


def _is_not_a_cancelled_request(record: logging.LogRecord) -> bool:
    """A log filter that drops the tracebacks of cancelled requests.

    Uvicorn says in one line that it cancels what outlasts the shutdown; that is enough.
    """
    return not (record.exc_info and isinstance(record.exc_info[1], asyncio.CancelledError))
