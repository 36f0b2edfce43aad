"""Tells the operator which tenants are held back: in the log, the audit log and a metric."""

import logging
from contextlib import suppress

from relayauth.audit.log import AuditLog
from relayauth.audit.telemetry import count_held_back
from relayauth.errors import ConfigError, UnavailableError
from relayauth.guard.reload.compiling import Compiled
from relayauth.guard.reload.holding import State

logger = logging.getLogger("relayauth")

_MOST_FAULTS = 20
_EFFECTS: dict[State, str] = {"last_good": "keeps its last good files", "unavailable": "gets 503"}


class HeldBack:
    """Reports the tenants that are not served with their current files, and why."""

    def __init__(self, audit: AuditLog) -> None:
        self._audit = audit
        self._reported: dict[str, tuple[State, str]] = {}

    def report(self, compiled: Compiled) -> None:
        """Report what has changed about held-back tenants since the last report."""
        tenants, held = compiled.selection.tenants, {}
        for name, faults in compiled.held_back.items():
            detail = str(ConfigError(sorted(set(faults))[:_MOST_FAULTS]))
            held[name] = state, _ = tenants[name].state, detail
            if self._reported.get(name) != held[name]:
                logger.error('tenant "%s" is held back, and %s:\n%s', name, _EFFECTS[state], detail)
                self._record(name, state, detail=detail)
        for name in self._reported.keys() - held.keys():
            logger.warning('tenant "%s" is no longer held back', name)
            self._record(name, "current" if name in tenants else "removed")
        self._count(held)

    def close(self) -> None:
        self._count({})

    def _count(self, held: dict[str, tuple[State, str]]) -> None:
        for change, tenants in ((-1, self._reported), (1, held)):
            for name, (state, _) in tenants.items():
                count_held_back(name, state, change)
        self._reported = held

    def _record(self, name: str, outcome: str, **more: str) -> None:
        with suppress(UnavailableError):  # every request then gets 503, and the log says why
            self._audit.record("tenant", outcome=outcome, tenant=name, **more)
