"""Spans and metrics through the OpenTelemetry API. Without an SDK they do nothing."""

import time
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from opentelemetry import metrics, trace

from relayauth.cache import LOOKUPS

_tracer = trace.get_tracer("relayauth")
_meter = metrics.get_meter("relayauth")
_decisions = _meter.create_counter("relayauth.decisions", description="Decisions, by outcome")
_lookups = _meter.create_counter("relayauth.token_cache.lookups", description="Hits and misses")
_latency = _meter.create_histogram("relayauth.provider.duration", "s", "Calls to providers")
_loading = _meter.create_histogram("relayauth.source.duration", "s", "Batches from sources")
_held = _meter.create_up_down_counter("relayauth.tenants.held_back", description="1 while it is")
_HIT, _MISS = {"result": "hit"}, {"result": "miss"}


def _cache_lookups(_options: metrics.CallbackOptions) -> Iterator[metrics.Observation]:
    for name, lookups in list(LOOKUPS.items()):
        yield metrics.Observation(lookups.hits, {"relayauth.cache": name, **_HIT})
        yield metrics.Observation(lookups.misses, {"relayauth.cache": name, **_MISS})


_meter.create_observable_counter(
    "relayauth.cache.lookups", [_cache_lookups], description="Hits and misses of each cache"
)


def count_lookup(*, hit: bool) -> None:
    _lookups.add(1, _HIT if hit else _MISS)


def count_decision(action: str, outcome: str, policies: Sequence[str], started_ns: int) -> None:
    attributes = {"relayauth.action": action, "relayauth.outcome": outcome}
    _decisions.add(1, attributes)
    if trace.get_current_span().is_recording():
        details = {**attributes, "relayauth.policies": list(policies)}
        _tracer.start_span("relayauth.decide", attributes=details, start_time=started_ns).end()


def count_held_back(tenant: str, state: str, change: int) -> None:
    _held.add(change, {"relayauth.tenant": tenant, "relayauth.state": state})


def provider_call(tenant: str, purpose: str) -> AbstractContextManager[None]:
    attributes = {"relayauth.tenant": tenant, "relayauth.endpoint": purpose}
    return _timed("relayauth.provider", _latency, attributes)


def source_call(name: str) -> AbstractContextManager[None]:
    return _timed("relayauth.source", _loading, {"relayauth.source": name})


@contextmanager
def _timed(span: str, durations: metrics.Histogram, attributes: dict[str, str]) -> Iterator[None]:
    started = time.perf_counter()
    try:
        with _tracer.start_as_current_span(span, attributes=attributes):
            yield
    finally:
        durations.record(time.perf_counter() - started, attributes)
