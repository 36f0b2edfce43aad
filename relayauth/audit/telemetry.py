"""Spans and metrics through the OpenTelemetry API. Without an SDK they do nothing.

Every attribute comes from the config or from the server's components, and never from a caller.
"""

import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Literal

from opentelemetry import metrics, trace

from relayauth.cache import LOOKUPS

_SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30)
_HIT, _MISS = {"result": "hit"}, {"result": "miss"}

_tracer = trace.get_tracer("relayauth")
_meter = metrics.get_meter("relayauth")
_decisions = _meter.create_counter("relayauth.decisions", description="Decisions, by outcome")
_lookups = _meter.create_counter("relayauth.token_cache.lookups", description="Hits and misses")
_latency = _meter.create_histogram(
    "relayauth.provider.duration",
    "s",
    "Calls to providers",
    explicit_bucket_boundaries_advisory=_SECONDS,
)
_loading = _meter.create_histogram(
    "relayauth.source.duration",
    "s",
    "Batches from sources",
    explicit_bucket_boundaries_advisory=_SECONDS,
)


def _observed(
    create: Callable[..., object], name: str, description: str, *attributes: str
) -> Counter[tuple[str, ...]]:
    """Make a metric whose values are kept here, by the values of its attributes.

    An SDK that is set up after the server has started still sees all that was counted.
    """
    values = Counter[tuple[str, ...]]()

    def observe(_options: metrics.CallbackOptions) -> Iterator[metrics.Observation]:
        for key, value in dict(values).items():
            yield metrics.Observation(value, dict(zip(attributes, key, strict=True)))

    create(name, [observe], description=description)
    return values


_held = _observed(
    _meter.create_observable_up_down_counter,
    "relayauth.tenants.held_back",
    "1 while the tenant is held back",
    "relayauth.tenant",
    "relayauth.state",
)
_reloads = _observed(
    _meter.create_observable_counter,
    "relayauth.reloads",
    "Attempts to take up changed files",
    "relayauth.outcome",
)
_stale = _observed(
    _meter.create_observable_gauge,
    "relayauth.reload.failing",
    "1 while the last change to the shared files is refused",
)
_unavailable = _observed(
    _meter.create_observable_counter,
    "relayauth.requests.unavailable",
    "Requests that were answered with 503",
)
_source_failures = _observed(
    _meter.create_observable_counter,
    "relayauth.source.failures",
    "Batches that a source failed to give, or gave too late",
    "relayauth.source",
)
_upstream_failures = _observed(
    _meter.create_observable_counter,
    "relayauth.upstream.failures",
    "Calls and listings for which an upstream gave no usable answer",
    "relayauth.upstream",
)
_waiting = _observed(
    _meter.create_observable_gauge,
    "relayauth.approvals.waiting",
    "Requests that wait for a person's answer",
    "relayauth.tenant",
)

# A series begins at zero, because Prometheus sees no increase in one that first appears as 1.
_reloads.update({("loaded",): 0, ("failed",): 0})
_stale[()] = _unavailable[()] = 0


def _cache_lookups(_options: metrics.CallbackOptions) -> Iterator[metrics.Observation]:
    for name, lookups in list(LOOKUPS.items()):
        yield metrics.Observation(lookups.hits, {"relayauth.cache": name, **_HIT})
        yield metrics.Observation(lookups.misses, {"relayauth.cache": name, **_MISS})


_meter.create_observable_counter(
    "relayauth.cache.lookups", [_cache_lookups], description="Hits and misses of each cache"
)


def has_meter_provider() -> bool:
    """Whether any code has set a provider. The API has no public name for its placeholder."""
    return type(metrics.get_meter_provider()).__name__ != "_ProxyMeterProvider"


def count_lookup(*, hit: bool) -> None:
    _lookups.add(1, _HIT if hit else _MISS)


def count_decision(action: str, outcome: str, policies: Sequence[str], started_ns: int) -> None:
    attributes = {"relayauth.action": action, "relayauth.outcome": outcome}
    _decisions.add(1, attributes)
    if trace.get_current_span().is_recording():
        details = {**attributes, "relayauth.policies": list(policies)}
        _tracer.start_span("relayauth.decide", attributes=details, start_time=started_ns).end()


def count_held_back(tenant: str, state: str, change: int) -> None:
    _held[tenant, state] += change


def count_reload(outcome: Literal["loaded", "failed"]) -> None:
    _reloads[outcome,] += 1
    _stale[()] = int(outcome == "failed")


def count_unavailable() -> None:
    _unavailable[()] += 1


def count_source_failures(source: str, failures: int = 1) -> None:
    """Add to the number of failed batches of a source.

    Count 0 failures when the source is opened, so that its series begins at zero.
    """
    _source_failures[source,] += failures


def count_upstream_failures(upstream: str, failures: int = 1) -> None:
    """Add to the number of failed calls and listings of an upstream.

    Count 0 failures when the upstream is set up, so that its series begins at zero.
    """
    _upstream_failures[upstream,] += failures


def set_waiting_approvals(by_tenant: Mapping[str, int]) -> None:
    """Set the gauge of waiting requests for each tenant.

    A tenant that was reported earlier, and is not named now, has no waiting request.
    """
    for tenant in {*by_tenant, *(key[0] for key in _waiting)}:
        _waiting[tenant,] = by_tenant.get(tenant, 0)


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
