"""Judging a call on its histories, and recording it, in one atomic step of the state store."""

import asyncio
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from itertools import product
from math import prod
from types import MappingProxyType
from typing import Any, Literal

from relayauth.access.decision import Decision
from relayauth.access.gathering import GatheredCall
from relayauth.access.history.additions import addition_of, found_in_result, unsettled
from relayauth.access.history.of_a_call import Concerns, concerns_of
from relayauth.access.history.of_rows import RowAdditions
from relayauth.access.history.recalled import Recalled
from relayauth.access.history.series import NOTHING, Addition, Series, sum_in_cedar
from relayauth.access.limits import Limit, limits_of
from relayauth.access.loader import FEW, Loader
from relayauth.access.offload import is_large, offload
from relayauth.access.principal import Principal
from relayauth.access.rows import GivenRow
from relayauth.core.values import UnfitError, Value
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import Unknown
from relayauth.windows import Step, Tallies, Window, Windows

Judge = Callable[[GatheredCall], Decision]
"""A function that decides on a call: `decide` if it is to run, and `predict` for a question."""

Recorded = Mapping[str, Addition]
"""What one call has added so far, by the key of each window."""

_UnderEachKey = Mapping[str, list[Value | Unknown]]
"""For each history, the different values that it has under the keys of one call."""

_EMPTY: Mapping[str, Any] = MappingProxyType({})
_MOST_COMBINATIONS = 64
_WITHHELD = Addition(unsettled="a call ran, and its result was withheld")
_CANCELLED = Addition(unsettled="a call was cancelled, and may have acted")


class CallHistory:
    """The histories of a call. The call is counted only once, however often it is judged."""

    __slots__ = (
        "_awaited", "_further_runs", "_given", "_has_ended", "_has_run_before", "_is_a_shadow",
        "_recalled", "_resets", "_sign_in", "_store", "mode", "recorded",
    )  # fmt: skip

    def __init__(
        self,
        store: Windows,
        sign_in: str | None,
        mode: Literal["serves", "simulates", "asks"],
        given: Recalled = _EMPTY,
    ) -> None:
        """Start with nothing recorded for the call.

        The mode `asks` records nothing. The mode `simulates` records, but applies no limits. The
        `given` values stand in place of the stored ones.
        """
        self._store = store
        self._sign_in = sign_in
        self.mode = mode
        self._given: _UnderEachKey = {name: [given[name]] for name in given} if given else _EMPTY
        self.recorded: Recorded = _EMPTY
        self._recalled: _UnderEachKey = _EMPTY
        """The values on which the call was last judged."""
        self._is_a_shadow = False
        self._has_run_before = False
        self._has_ended = False
        """Whether the recording of how the call ended has begun."""
        self._awaited: Sequence[tuple[Series, Addition | None]] = ()
        self._resets: Sequence[Series] = ()
        self._further_runs: Sequence[CallHistory] = ()

    def for_another_run(self) -> "CallHistory":
        """A CallHistory for a wrapper that forwards the same call again.

        The further run counts anew in the histories, but spends no rate limit.
        """
        further = CallHistory(self._store, self._sign_in, self.mode)
        further._has_run_before = True
        self._further_runs = [*self._further_runs, further]
        return further

    def for_the_shadow(self) -> "CallHistory":
        """Give the shadow policies the values that the live ones saw, before the call counted."""
        asking = CallHistory(self._store, self._sign_in, "asks")
        asking._given, asking.recorded, asking._is_a_shadow = self._recalled, self.recorded, True
        return asking

    def leave_out_needless_conditions(self, call: GatheredCall) -> None:
        """Drop the `when` conditions of the histories that a mere question does not read.

        No entities are then loaded for those conditions.

        The shadow keeps them all, so that it refuses a negative amount where the live call does.
        """
        if self.mode == "asks" and not self._is_a_shadow:
            read = set(call.history_names).difference(self._given)
            call.conditions = {
                name: call.conditions[name] for name in read & call.conditions.keys()
            }

    async def judged(self, call: GatheredCall, judge: Judge, *, is_slow: bool) -> Decision:
        """Judge the call on its histories and limits, and record it if it may run.

        The decision has a Permit only if the call is recorded. Raises UnavailableError.
        """
        concerns = None
        if call.concerns_history:
            concerns = await offload(partial(concerns_of, call, self._sign_in), when=is_slow)
        if concerns and call.history_names:
            decision = await self._judged_on_history(call, judge, concerns, is_slow)
        else:
            decision = await offload(partial(judge, call)) if is_slow else judge(call)
            if decision.permit:
                limits = self._limits(call, decision.permit.passed.scopes_used)
                if limits or (concerns and self._entries(call, concerns)):
                    decision = await self._step(call, concerns, limits, lambda _: [decision], False)
        if decision.permit and self.mode != "asks":
            self._has_run_before = True
            if concerns and call.action.effects.waits_for_the_result:
                self._await_the_result(call, concerns)
        return decision

    async def _judged_on_history(
        self, call: GatheredCall, judge: Judge, concerns: Concerns, is_slow: bool
    ) -> Decision:
        def decisions(tallies: Tallies) -> list[Decision]:
            found = []
            for recalled in self._combinations(call, concerns, tallies):
                call.recalled = recalled
                found.append(judge(call))
            return found

        limits = self._limits(call, call.principal.caller.scopes)
        if limits or self._entries(call, concerns):
            decision = await self._step(call, concerns, limits, decisions, is_slow)
        else:
            windows = self._windows_read(call, concerns)
            tallies = await self._store.tallies(windows) if windows else {}
            decision = _strictest(await offload(partial(decisions, tallies), when=is_slow))
        return decision

    async def _step(
        self,
        call: GatheredCall,
        concerns: Concerns | None,
        limits: Sequence[Limit],
        decisions_on: Callable[[Tallies], list[Decision]],
        is_slow: bool,
    ) -> Decision:
        """Judge the call and, if it may run, record it in all of its histories and limits."""
        entries = self._entries(call, concerns) if concerns else []

        def work(tallies: Tallies) -> tuple[Decision, Recorded]:
            decisions = decisions_on(tallies)
            if (decision := _strictest(decisions)).permit is None:
                return decision, self.recorded
            permits = (own.permit for own in decisions if own.permit)
            used = {None, *(scope for permit in permits for scope in permit.passed.scopes_used)}
            binding = [limit for limit in limits if limit.scope in used]
            for limit in binding:
                if why := limit.why_reached(tallies[limit.window]):
                    return decision._replace(permit=None, limit_reached=why), self.recorded
            for limit in binding:
                tallies[limit.window].add(1)
            return decision, _with_entries(self.recorded, entries, tallies)

        windows = [limit.window for limit in limits]
        windows += self._windows_read(call, concerns) if concerns else ()
        windows += (window for series, _ in entries for window in series.windows)
        tenant, is_slow = call.principal.caller.tenant, is_slow or len(windows) > 8 * FEW
        decision, self.recorded = await self._store.transact(Step(tenant, windows, work, is_slow))
        return decision

    def _limits(self, call: GatheredCall, scopes: Iterable[str]) -> Sequence[Limit]:
        if self.mode != "serves" or self._has_run_before or self._sign_in is None:
            return ()
        return limits_of(call.principal, self._sign_in, call.action, scopes)

    def _entries(self, call: GatheredCall, concerns: Concerns) -> list[tuple[Series, Addition]]:
        """What is to be recorded before the call runs."""
        definitions = call.action.settings.history
        return [
            (series, addition)
            for name, addition in concerns.additions.items()
            if addition and self.mode != "asks" and not definitions[name].waits_for_the_result
            for series in _known(concerns.series[name])
        ]

    def _windows_read(self, call: GatheredCall, concerns: Concerns) -> list[Window]:
        names = (name for name in call.history_names if name not in self._given)
        every = (series for name in names for series in _known(concerns.series[name]))
        return [window for series in every for window in series.windows]

    def _combinations(
        self, call: GatheredCall, concerns: Concerns, tallies: Tallies
    ) -> list[Recalled]:
        """Each combination of the histories' values on which the call is to be judged.

        A call that has several keys must be allowed with the value under each of them.
        """
        values = {name: self._values(call, concerns, tallies, name) for name in call.history_names}
        self._recalled = values
        if prod(map(len, values.values())) > _MOST_COMBINATIONS:
            why = f"the keys of this call give over {_MOST_COMBINATIONS} combinations of values"
            values = {
                name: [Unknown(name, why)] if own[1:] else own for name, own in values.items()
            }
        return [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]

    def _values(
        self, call: GatheredCall, concerns: Concerns, tallies: Tallies, name: str
    ) -> list[Value | Unknown]:
        if name in self._given:
            return self._given[name]
        if isinstance(every := concerns.series[name], Unknown):
            return [every]
        histories = call.principal.engine.histories
        definition, found = histories.definitions[name], list[Value | Unknown]()
        own = None if definition.waits_for_the_result else concerns.additions.get(name)
        for series in every:
            earlier = self.recorded.get(series.entries.key, NOTHING)
            if definition.kind == "values":
                found.append(series.members(tallies, earlier))
                continue
            total = series.total(tallies, own or NOTHING, earlier)
            if definition.kind == "sum" and isinstance(total, int):
                total = sum_in_cedar(name, total, histories.shape.fields[name])
            found.append(total)
        return list(dict.fromkeys(found))

    def _await_the_result(self, call: GatheredCall, concerns: Concerns) -> None:
        definitions = call.action.settings.history
        awaited = [
            (series, addition)
            for name, addition in concerns.additions.items()
            if definitions[name].waits_for_the_result
            for series in _known(concerns.series[name])
        ]
        self._awaited = [*self._awaited, *awaited]
        resets = call.action.effects.resets
        self._resets = [series for name in resets for series in _known(concerns.series[name])]

    @property
    def needs_the_result(self) -> bool:
        """Whether `record_success` must be given the result."""
        return any(addition is None for _, addition in self._awaited)

    async def record_success(
        self,
        principal: Principal,
        action: Action,
        result: Any,
        rows: Sequence[GivenRow],
        now: float,
        loader: Loader,
    ) -> None:
        """Record what a call that has succeeded adds to its histories, and make its resets.

        `result` is the JSON that the caller is to get, and `rows` are the rows in it.

        Raises UnavailableError. The result must then be withheld.
        """
        read = partial(self._with_the_result, action, result)
        entries = await offload(read, when=self.needs_the_result and is_large(result))
        doubts: dict[Window, str] = {}
        for name in principal.engine.histories.of_rows if rows else ():
            of_rows = RowAdditions(principal, name, rows, now, loader.entities)
            await loader.load(of_rows.wanted, slow=len(rows) > FEW)
            try:
                find = partial(of_rows.by_series, self._sign_in)
                entries += (await offload(find, when=len(rows) > 8 * FEW)).items()
            except UnfitError as error:
                doubts[of_rows.owner.doubts] = str(error)
        tenant = principal.caller.tenant
        await self._record(tenant, entries, self._resets, doubts)
        for run in self._further_runs:
            await run.record_without_a_result(tenant)

    async def record_without_a_result(self, tenant: str) -> None:
        """Record what a further run adds by its arguments alone.

        The call has only one result, and that has been recorded already.
        """
        known = [(series, addition) for series, addition in self._awaited if addition]
        await self._record(tenant, known, (), {})
        for run in self._further_runs:
            await run.record_without_a_result(tenant)

    async def record_withheld(self, principal: Principal, *, is_denied: bool) -> None:
        """Record a call that succeeded, but whose result the caller does not get.

        The histories that waited for the result become unknown. After a plain denial the call
        counts as failed, so only the sums become unknown: the call may have spent something.
        """
        definitions = principal.engine.settings.history
        entries = [
            (series, _WITHHELD)
            for series, _ in self._awaited
            if not is_denied or definitions[series.name].kind == "sum"
        ]
        await self._record(principal.caller.tenant, entries, (), {})
        for run in self._further_runs:
            await run.record_withheld(principal, is_denied=is_denied)

    async def record_cancelled(self, action: Action, tenant: str) -> None:
        """Make unknown each sum that waited for the result of a call which was cancelled.

        A client must not keep what it has spent out of a sum by hanging up before the result.
        """
        if not self._has_ended:
            definitions = action.settings.history
            sums = (series for series, _ in self._awaited if definitions[series.name].kind == "sum")
            await self._record(tenant, [(series, _CANCELLED) for series in sums], (), {})
        for run in self._further_runs:
            await run.record_cancelled(action, tenant)

    def _with_the_result(self, action: Action, result: Any) -> list[tuple[Series, Addition]]:
        entries = []
        for series, addition in self._awaited:
            definition = action.settings.history[series.name]
            if addition is None:
                assert action.operation and definition.result_path is not None
                try:
                    found = found_in_result(result, definition.result_path, action.operation.output)
                    addition = addition_of(definition, found)
                except UnfitError as error:
                    addition = unsettled(definition, error)
            entries.append((series, addition))
        return entries

    async def _record(
        self,
        tenant: str,
        entries: Sequence[tuple[Series, Addition]],
        resets: Sequence[Series],
        doubts: Mapping[Window, str],
    ) -> None:
        def work(tallies: Tallies) -> None:
            for series in resets:
                series.clear(tallies)
            _with_entries(_EMPTY, entries, tallies)
            for window, why in doubts.items():
                tallies[window].join([why])

        self._has_ended = True
        every = [*resets, *(series for series, addition in entries if addition != NOTHING)]
        if windows := [*doubts, *(window for series in every for window in series.windows)]:
            step = Step(tenant, windows, work, len(windows) > 8 * FEW)
            # The tool has acted, so a client that hangs up now must not keep that from the record.
            await asyncio.shield(self._store.transact(step))


def _known(series: list[Series] | Unknown) -> list[Series]:
    return [] if isinstance(series, Unknown) else series


def _strictest(decisions: list[Decision]) -> Decision:
    refusals = [decision for decision in decisions if not decision.allowed]
    denials = [decision for decision in refusals if decision.outcome == "deny"]
    return (denials or refusals or decisions)[0]


def _with_entries(
    recorded: Recorded, entries: Iterable[tuple[Series, Addition]], tallies: Tallies
) -> Recorded:
    """Record what one call adds beyond what it has added already. Returns all that it has added."""
    recorded = dict(recorded)
    for series, addition in entries:
        earlier = recorded.get(series.entries.key, NOTHING)
        new = series.record(tallies, addition.beyond(earlier))
        recorded[series.entries.key] = Addition(
            earlier.amount + new.amount, earlier.members | new.members
        )
    return recorded
