"""Running the cases, and their outcome as text, JSON and JUnit XML."""

import json
import time
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from operator import attrgetter
from typing import Any
from xml.etree import ElementTree

from relayauth.access import layers
from relayauth.access.decision import Decision
from relayauth.access.hiding import why_hidden
from relayauth.access.rows import Filtered, ForbiddenError, RowCounts
from relayauth.config.model import Rows
from relayauth.core.policies import Policy
from relayauth.errors import Finding, printable
from relayauth.policy.action import Action
from relayauth.policy.cedar.scalars import typed
from relayauth.policy.cedar.schema import row_shape
from relayauth.policy.cedar.shapes import Record, SetOf, Shape
from relayauth.policy.plans.words import counted
from relayauth.policy.results.attributes import sound_rows
from relayauth.policy.results.guarded import DeclaredFields, GuardedField
from relayauth.review.annotations import annotation
from relayauth.review.callers import moment
from relayauth.review.memory import MemoryWindows
from relayauth.review.project import Project, simulate
from relayauth.review.test.cases import Located, SequenceStep, Suite
from relayauth.review.test.invariants import faults_of


@dataclass
class CaseResult:
    """How one case or invariant came out, and which policies decided in it."""

    name: str
    file: str
    line: int
    faults: list[str] = field(default_factory=list)
    """What went wrong, as lines of text. It is empty if the case passed."""
    exercised: set[Policy] = field(default_factory=set)

    def as_json(self) -> dict[str, Any]:
        place = {"name": self.name, "file": self.file, "line": self.line}
        return place | {
            "passed": not self.faults,
            "faults": [fault.strip() for fault in self.faults],
        }


@dataclass(frozen=True)
class SuiteResult:
    cases: list[CaseResult]
    invariants: list[CaseResult]
    policies: int
    unexercised: list[Policy]
    """The policies that decided no call, row or field in any case."""

    @property
    def results(self) -> list[CaseResult]:
        return self.cases + self.invariants

    @property
    def failed(self) -> list[CaseResult]:
        return [result for result in self.results if result.faults]


def run_suite(project: Project, suite: Suite, seconds: float) -> SuiteResult:
    results = [_result_of(project, suite, located) for located in suite.cases]
    # By place: for a caller of whom something is unknown, a rewritten copy of a forbid decides.
    place = attrgetter("file", "line", "text")
    exercised = {place(policy) for result in results for policy in result.exercised}
    policies = project.engine.policies.policies
    invariants = [
        CaseResult(name, forbid.file, forbid.line, faults_of(project, forbid, seconds))
        for name, forbid in suite.invariants
    ]
    unexercised = [policy for policy in policies if place(policy) not in exercised]
    return SuiteResult(results, invariants, len(policies), unexercised)


def _result_of(project: Project, suite: Suite, located: Located) -> CaseResult:
    """Run one case.

    A sequence stops at its first step that fails, since the later ones rest on it.
    """
    case = located.case
    store = MemoryWindows(moment(case.at) if case.at else time.time())
    if not located.steps:
        return _CaseRun(project, suite, located, store).result
    place = located.document.finding(located.key, "")
    title = case.name or f"{located.caller}: {counted(len(located.steps), 'step')}"
    result = CaseResult(title, place.file, place.line)
    for number, step in enumerate(located.steps, 1):
        assert isinstance(step.case, SequenceStep)
        earlier = store.now
        store.now = moment(step.case.at) if step.case.at else earlier + step.case.after
        outcome = _CaseRun(project, suite, step, store).result
        if number > 1 and store.now < earlier:
            outcome.faults = ['its "at" is before the time of the step before it']
        result.exercised |= outcome.exercised
        if outcome.faults:
            where = f"step {number}, at line {outcome.line}: {outcome.name}"
            result.faults = [where, *(f"  {fault}" for fault in outcome.faults)]
            break
    return result


class _CaseRun:
    """Runs one case or step as soon as it is made. The outcome is in `result`."""

    def __init__(
        self, project: Project, suite: Suite, located: Located, store: MemoryWindows
    ) -> None:
        named = suite.callers[located.caller]
        self._located, self._case, self._store = located, located.case, store
        case, place = located.case, located.document.finding(located.key, "")
        title = case.name or f"{located.caller}: {case.call or 'tools/list'}"
        self.result = CaseResult(title, place.file, place.line)
        self._unpermitted = False
        if named.caller is None:
            self._expect(named.refusal)
            return
        ask = simulate(project, named.caller, *located.entities, has_token=named.has_token)
        requester = suite.subject_of(case.requester) if case.requester else ask.requester
        ask = replace(ask, approvals=case.approvals, requester=requester)
        self._ask = replace(ask, now=store.now, confirmed=case.confirmed, history=located.history)
        self._project, self._principal = self._ask.project, self._ask.principal
        if case.call:
            self._call(case.call)
        elif self._expect(layers.list_tools(self._principal)) and case.tools is not None:
            self._tools(set(case.tools))
        # Most callers have no groups, and a failure is seldom for that.
        missing = [claim for claim in named.missing if not claim.startswith("groups")]
        if self._unpermitted and missing:
            self.result.faults.append(f"not in the caller's claims: {'; '.join(missing)}")
        if self.result.faults:
            self.result.faults += self._ask.unknown

    def _fail(self, text: str, policies: tuple[Policy, ...] | None = None) -> None:
        self.result.faults.append(text)
        if policies is not None:
            lines = [f"  decided by {policy}" for policy in policies]
            self.result.faults += lines or ["  no policy permits it"]
            self._unpermitted |= not policies

    def _expect(self, answer: Decision) -> bool:
        case, expected = self._case, self._case.expect or "allow"
        self.result.exercised.update(answer.policies)
        behind = answer.policies or (() if answer.outcome == "deny" and not answer.detail else None)
        if answer.outcome == "hidden" and case.call:
            behind = self._hiding(case.call)
            self.result.exercised.update(behind or ())
        if answer.outcome != expected:
            self._fail(f"expected {expected}, got {answer}", behind)
        elif case.scopes is not None and set(case.scopes) != set(answer.scopes):
            self._fail(f"expected challenge for {' '.join(case.scopes)}, got {answer}", behind)
        elif case.reason and case.reason not in (
            str(answer) if answer.approvals else answer.reason
        ):
            self._fail(f'expected a reason with "{case.reason}", got {answer}', behind)
        if self.result.faults and answer.evidence.history:
            self.result.faults.append(f"  history: {json.dumps(answer.evidence.history)}")
            if case.history:
                self.result.faults.append("  this call is not added to a value under `history`")
        if self.result.faults and any(
            None in rows.values() for rows in answer.evidence.entities.values()
        ):
            self.result.faults.append("  a case asks no source, so list its rows under `entities`")
        return not self.result.faults

    def _typed(self, name: str, shape: Shape) -> Any:
        located = self._located
        return typed(located.document, (*located.key, name), getattr(self._case, name), shape)

    def _tools(self, expected: set[str]) -> None:
        tools = (
            operation for operation in self._project.engine.operations if operation.kind == "tool"
        )
        listed = {tool.name for tool in tools if layers.sees(self._principal, tool)}
        for name in sorted(listed ^ expected):
            if name in listed:
                permits = self._principal.plan(self._ask.action(name)).permits
                self._fail(f"{name} is listed", tuple(permit.policy for permit in permits))
            else:
                self._fail(f"{name} is not listed", self._hiding(name))

    def _hiding(self, name: str) -> tuple[Policy, ...] | None:
        """The forbids that hide an action; None if its scopes do, and no policy."""
        action = self._ask.action(name)
        plan = self._principal.plan(action)
        if not plan.satisfiable(plan.permitted):
            return ()
        return None if plan.possible() else why_hidden(self._principal, action).forbids

    def _call(self, name: str) -> None:
        action, case = self._ask.action(name), self._case
        arguments = self._typed("arguments", self._project.operations[name].input) or {}
        history = self._ask.call_history(self._store, self._located.caller)
        if not self._expect(answer := self._ask.call(name, arguments, history)):
            return
        has_a_result, given = "result" in case.model_fields_set, Filtered(None, RowCounts())
        if has_a_result:
            given = self._result(action)
        if isinstance(case, SequenceStep) and answer.permit and not case.fails:
            if history.needs_the_result and not has_a_result:
                self._fail(f'a history reads what {name} returns; give its "result"')
            self._ask.record(history, action, given)

    def _result(self, action: Action) -> Filtered:
        """What the caller is given of the case's result."""
        case, places = self._case, action.declared.rows
        result = self._typed("result", self._result_shape(case.result, places, ()))
        if not places:
            if case.kept is not None:
                self._fail(
                    f'{action.name} has no "rows" in the config, so its result is not filtered'
                )
            return Filtered(result, RowCounts())
        self._layout = self._project.operations[action.name].output
        filtered = self._ask.result(action, result, self._layout)
        if filtered.withheld and not isinstance(filtered.withheld, ForbiddenError):
            self._fail(f"the result is withheld: {filtered.withheld}")
            return filtered
        # A mistyped row is dropped whatever the policies say, which must not pass for their doing.
        for fault in filtered.counts.faults:
            self._fail(f"a row does not fit its declaration: {fault}")
        if not self.result.faults and case.kept is not None:
            self._rows(places, result, filtered.value)
        if self.result.faults:
            self.result.faults += [f"unknown: {doubt}" for doubt in filtered.counts.doubts]
        return filtered

    def _result_shape(self, value: Any, places: tuple[Rows, ...], path: tuple[str, ...]) -> Shape:
        if isinstance(value, list):
            merged = {k: v for item in value if isinstance(item, dict) for k, v in item.items()}
            return SetOf(self._result_shape(merged, places, path))
        fields: dict[str, Shape] = {}
        for name, inner in value.items() if isinstance(value, dict) else ():
            if any(place.path[: len(path) + 1] == (*path, name) for place in places):
                fields[name] = self._result_shape(inner, places, (*path, name))
        for place in (place for place in places if place.path == path):
            fields |= row_shape(self._project.settings, place.entity).fields
        return Record(fields)

    def _rows(self, places: tuple[Rows, ...], whole: Any, filtered: Any) -> None:
        entities, case = self._project.settings.entities, self._case
        read = self._ask.loaded_rows(places, filtered, self._layout)
        kept = [str(row.get(entities[spot.entity].id)) for spot, rows in read for row in rows]
        if sorted(kept) != sorted(case.kept or ()):
            self._fail(f"expected rows {_listed(case.kept or ())}, got {_listed(kept)}")
        for id_ in sorted(case.removed_fields.keys() - set(case.kept or ())):
            self._fail(f'removed_fields names row {id_}, which is not in "kept"')
        judged = set()
        for id_, name, answer in self._answers(places, whole):
            self.result.exercised.update(answer.policies)
            allowed = answer.allowed
            if name is None and kept.count(id_) != (case.kept or ()).count(id_):
                self._fail(f"row {id_} is {'kept' if allowed else 'dropped'}", answer.policies)
            elif name is not None and id_ in (case.kept or ()):
                judged.add((id_, name))
                if allowed == (name in case.removed_fields.get(id_, ())):
                    is_masked = any(name in entities[place.entity].masks for place in places)
                    state = "shown" if allowed else "masked" if is_masked else "removed"
                    self._fail(f"{name} of row {id_} is {state}", answer.policies)
        for id_, names in case.removed_fields.items():
            for name in (name for name in names if id_ in kept and (id_, name) not in judged):
                self._fail(f"{name} of row {id_} is not removed: it is not guarded, or not there")

    def _answers(
        self, places: tuple[Rows, ...], whole: Any
    ) -> Iterator[tuple[str, str | None, Decision]]:
        """Cedar's answer for each row, and for each guarded field of a row that is kept."""
        for spot, rows in self._ask.loaded_rows(places, whole, self._layout):
            entity = self._project.settings.entities[spot.entity]
            fields = DeclaredFields.of(entity)
            guarded = {name: GuardedField(name, fields, spot.layout) for name in entity.guarded}
            for row in sound_rows(spot.entity, entity, rows)[0]:
                given = getattr(row, "row", row)
                there = (name for name in guarded if guarded[name].remove_from(given) is not given)
                for name in (None, *there):
                    answer = self._ask.row(spot.entity, row, name)
                    yield str(row[entity.id]), name, answer
                    if name is None and not answer.allowed:
                        break


def _listed(ids: Any) -> str:
    return f"[{', '.join(ids)}]"


def as_text(outcome: SuiteResult) -> Iterator[str]:
    for result in outcome.failed:
        yield f"{result.file}:{result.line}: FAILED {result.name}"
        yield from (f"  {fault}" for fault in result.faults)
    for policy in outcome.unexercised:
        yield f"not exercised: {policy}"
    failed, exercised = len(outcome.failed), outcome.policies - len(outcome.unexercised)
    if invariants := outcome.invariants:
        proved = sum(not invariant.faults for invariant in invariants)
        yield f"{proved} of {counted(len(invariants), 'invariant')} proved"
    yield (
        f"{len(outcome.results) - failed} passed, {failed} failed; "
        f"{exercised} of {counted(outcome.policies, 'policy', 'policies')} exercised"
    )


def as_github(outcome: SuiteResult, *, strict: bool) -> Iterator[str]:
    """Annotate each failed case, and with `strict` each policy that decided no case."""
    for result in outcome.failed:
        message = "\n".join([f"{result.name} failed", *result.faults])
        yield annotation(Finding(result.file, result.line, message))
    for policy in outcome.unexercised if strict else ():
        yield annotation(policy.finding("this policy decides no case"))


def as_json(outcome: SuiteResult) -> dict[str, Any]:
    return {
        "passed": len(outcome.results) - len(outcome.failed),
        "failed": len(outcome.failed),
        "cases": [result.as_json() for result in outcome.cases],
        "invariants": [result.as_json() for result in outcome.invariants],
        "policies": outcome.policies,
        "unexercised": [policy.as_json() for policy in outcome.unexercised],
    }


def as_junit(outcome: SuiteResult) -> bytes:
    tests, failures = len(outcome.results), len(outcome.failed)
    counts = {"tests": str(tests), "failures": str(failures), "errors": "0"}
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", {"name": "relayauth", **counts})
    for result in outcome.results:
        file = printable(result.file)
        place = {"classname": file, "file": file, "line": str(result.line)}
        case = ElementTree.SubElement(suite, "testcase", place, name=printable(result.name))
        if faults := [printable(fault) for fault in result.faults]:
            ElementTree.SubElement(case, "failure", message=faults[0]).text = "\n".join(faults)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)) + b"\n"
