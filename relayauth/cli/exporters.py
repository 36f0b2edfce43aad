"""Where `relayauth serve` sends metrics and spans: `--metrics-port` and the `OTEL_*` variables.

The SDK reads most of those variables itself. Only its launcher, `opentelemetry-instrument`, reads
the ones that choose an exporter, so this module does that for `serve`.
"""

import importlib.util
import logging
import os
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import entry_points
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from relayauth.errors import RelayAuthError, require_extra

if TYPE_CHECKING:
    from opentelemetry.sdk.metrics.export import MetricReader
    from opentelemetry.sdk.resources import Resource

logger = logging.getLogger("relayauth")

Signal = Literal["metrics", "traces"]

_OTLP_EXPORTERS = {"grpc": "otlp_proto_grpc", "http/protobuf": "otlp_proto_http"}


class MetricsAddress(NamedTuple):
    """Where Prometheus finds `/metrics`."""

    host: str
    port: int


def check_options(metrics_port: int | None, workers: int) -> None:
    """Refuse, before anything starts, a request for metrics that could not be met."""
    if workers > 1 and (metrics_port or "prometheus" in _exporter_names("metrics")):
        option = "--metrics-port" if metrics_port else "OTEL_METRICS_EXPORTER=prometheus"
        raise RelayAuthError(
            f"{option} cannot be used with --workers, since one port would show the counts of only "
            "one worker. Run replicas with one worker each, or have every worker push its "
            "metrics with OTEL_METRICS_EXPORTER=otlp"
        )
    if metrics_port:
        for module in ("sdk", "exporter", "exporter.prometheus"):
            require_extra("otel", f"opentelemetry.{module}", "--metrics-port")
        if _is_disabled():
            raise RelayAuthError("--metrics-port has nothing to show while OTEL_SDK_DISABLED=true")


@contextmanager
def exporting(address: MetricsAddress | None = None) -> Iterator[None]:
    """Export what is asked for during the block, and send what is left when the block ends.

    Enter this after the server's lifespan has begun. A provider that the server's own code has
    set by then is left alone.
    """
    is_asked_for = _exporter_names("metrics") or _exporter_names("traces")
    with ExitStack() as stack:
        if is_asked_for and importlib.util.find_spec("opentelemetry.sdk") is None:
            logger.warning(
                'the OTEL_* variables have no effect until you install "relayauth[otel]"'
            )
        elif is_asked_for or address:
            resource = _resource()
            _export_metrics(stack, resource, address)
            _export_spans(stack, resource)
        yield


def _export_metrics(stack: ExitStack, resource: "Resource", address: MetricsAddress | None) -> None:
    from opentelemetry import metrics
    from opentelemetry.sdk.metrics import MeterProvider
    from opentelemetry.sdk.metrics.export import MetricReader, PeriodicExportingMetricReader

    from relayauth.audit.telemetry import has_meter_provider

    if has_meter_provider():
        if address:
            raise RelayAuthError(
                "--metrics-port cannot be used, since an OpenTelemetry MeterProvider has been set "
                "already. Leave the option out, and give that provider a PrometheusMetricReader"
            )
        return
    names = [name for name in _exporter_names("metrics") if not (address and name == "prometheus")]
    readers = [
        exporter if isinstance(exporter, MetricReader) else PeriodicExportingMetricReader(exporter)
        for exporter in _exporters("metrics", names)
    ]
    if address:
        readers.append(_prometheus_reader(stack, address))
    if readers:
        provider = MeterProvider(readers, resource, shutdown_on_exit=False)
        metrics.set_meter_provider(provider)
        stack.callback(provider.shutdown)


def _prometheus_reader(stack: ExitStack, address: MetricsAddress) -> "MetricReader":
    from opentelemetry.exporter.prometheus import PrometheusMetricReader
    from prometheus_client import start_http_server

    try:
        server, _ = start_http_server(address.port, address.host)
    except OSError as error:
        place = f"{address.host}:{address.port}"
        raise RelayAuthError(f"cannot listen on {place}: {error.strerror}") from None
    stack.callback(server.server_close)
    stack.callback(server.shutdown)
    return PrometheusMetricReader()


def _export_spans(stack: ExitStack, resource: "Resource") -> None:
    from opentelemetry import trace
    from opentelemetry.sdk.trace import TracerProvider
    from opentelemetry.sdk.trace.export import BatchSpanProcessor

    if not isinstance(trace.get_tracer_provider(), trace.ProxyTracerProvider):
        return
    if exporters := list(_exporters("traces", _exporter_names("traces"))):
        provider = TracerProvider(resource=resource, shutdown_on_exit=False)
        for exporter in exporters:
            provider.add_span_processor(BatchSpanProcessor(exporter))
        trace.set_tracer_provider(provider)
        stack.callback(provider.shutdown)


def _resource() -> "Resource":
    """The OpenTelemetry resource that describes this process.

    Each process gets an id of its own, or a collector would mix up the counts of workers.
    """
    from opentelemetry.sdk.resources import OTELResourceDetector, Resource

    defaults = {"service.name": "relayauth", "service.instance.id": str(uuid.uuid4())}
    return Resource.create({**defaults, **OTELResourceDetector().detect().attributes})


def _is_disabled() -> bool:
    return os.environ.get("OTEL_SDK_DISABLED", "").strip().lower() == "true"


def _otlp_setting(signal: Signal, name: str) -> str:
    own = os.environ.get(f"OTEL_EXPORTER_OTLP_{signal.upper()}_{name}")
    return (own or os.environ.get(f"OTEL_EXPORTER_OTLP_{name}", "")).strip()


def _exporter_names(signal: Signal) -> list[str]:
    """The exporters that the variables ask for. An OTLP endpoint alone asks for `otlp`."""
    default = "otlp" if _otlp_setting(signal, "ENDPOINT") else ""
    listed = os.environ.get(f"OTEL_{signal.upper()}_EXPORTER") or default
    names = dict.fromkeys(name.strip().lower() for name in listed.split(","))
    return [] if _is_disabled() else [name for name in names if name not in ("", "none")]


def _exporters(signal: Signal, names: list[str]) -> Iterator[Any]:
    """Make the named exporters for a signal.

    A missing exporter is only a warning, since a platform may set the variables for all apps.
    """
    installed = entry_points(group=f"opentelemetry_{signal}_exporter")
    for name in names:
        candidates, cure = [name], f"the installed ones are {', '.join(sorted(installed.names))}"
        if name == "otlp":
            protocol = _otlp_setting(signal, "PROTOCOL")
            candidates = [own for key, own in _OTLP_EXPORTERS.items() if protocol in ("", key)]
            cure = "install opentelemetry-exporter-otlp"
            if not candidates:
                cure = f'the protocol must be grpc or http/protobuf, and is "{protocol}"'
        found = next((candidate for candidate in candidates if candidate in installed.names), None)
        if found is None:
            logger.warning('there is no exporter "%s" for %s; %s', name, signal, cure)
            continue
        try:
            exporter = installed[found].load()()
        except Exception as error:
            message = f'the exporter "{name}" for {signal} cannot start: {error}'
            raise RelayAuthError(message) from None
        yield exporter
