"""The `*.test.yaml` files beside the policies."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, ValidationError, model_validator

from relayauth.access.decision import Outcome
from relayauth.access.history.recalled import Recalled
from relayauth.config.document import Document, Key, read_document
from relayauth.config.fields import Duration, Many, Section, Text
from relayauth.config.limits import APPROVERS
from relayauth.config.text import files_below
from relayauth.config.validation import explain
from relayauth.core.policies import Policy
from relayauth.core.values import UnfitError
from relayauth.errors import ConfigError, Finding, did_you_mean
from relayauth.policy.cedar.scalars import typed
from relayauth.review.callers import CallerEntry, NamedCaller, moment, named_caller
from relayauth.review.entities import Given, entities_at
from relayauth.review.project import Project
from relayauth.review.test.invariants import as_forbid

SUFFIXES = (".test.yaml", ".test.yml")

_OF_A_CALL = (
    "arguments",
    "confirmed",
    "at",
    "reason",
    "result",
    "history",
    "approvals",
    "requester",
)


def _a_moment(text: str) -> str:
    moment(text)
    return text


class _Question(Section):
    """What a case and a step have in common."""

    name: Text | None = None
    tools: Many[Text] | None = None
    call: Text | None = None
    arguments: dict[str, Any] | None = None
    entities: dict[str, Any] = Field(default={})
    history: dict[str, Any] = Field(default={})
    confirmed: bool = False
    approvals: int = Field(default=0, ge=0, le=APPROVERS)
    requester: Text | None = None
    at: Annotated[str, AfterValidator(_a_moment)] | None = None
    expect: Outcome | None = None
    scopes: Many[Text] | None = None
    reason: Text | None = None
    result: Any = None
    kept: Many[Text] | None = None
    removed_fields: dict[str, Many[Text]] = Field(default={})

    def _check_what_it_asserts(self) -> None:
        given = self.model_fields_set
        if self.call is None and (stray := given.intersection(_OF_A_CALL)):
            raise ValueError(f'"{min(stray)}" needs "call"')
        if self.call is not None and self.tools is not None:
            raise ValueError('"tools" and "call" are two cases')
        lacks_a_partner = self._needs_kept() if "result" in given else "kept" in given
        if lacks_a_partner or (self.removed_fields and self.kept is None):
            raise ValueError('"result" and "kept" go together, and "removed_fields" needs them')
        if self.tools is None and self.kept is None and self.expect is None:
            raise ValueError('the case expects nothing; give "tools", "expect" or "kept"')
        if self.expect not in (None, "allow") and ("result" in given or self.tools is not None):
            raise ValueError(f"there is no list or result if the answer is {self.expect}")
        if self.scopes is not None and self.expect != "challenge":
            raise ValueError('"scopes" goes with "expect: challenge"')

    def _needs_kept(self) -> bool:
        return "kept" not in self.model_fields_set


class SequenceStep(_Question):
    """One call of a sequence. History remembers it for the steps that follow."""

    caller: Text | None = None
    after: Duration = 0
    fails: bool = False

    def _needs_kept(self) -> bool:
        return False  # history may be all that needs its result

    @model_validator(mode="after")
    def _asserts_something(self) -> Self:
        self._check_what_it_asserts()
        if self.at and self.after:
            raise ValueError('give "at" or "after", and not both')
        if self.fails and "result" in self.model_fields_set:
            raise ValueError('a call that "fails" has no "result"')
        return self


class Case(_Question):
    """One test case: a question that a caller asks, or a sequence of `steps`."""

    caller: Text
    steps: Many[SequenceStep] = ()

    @model_validator(mode="after")
    def _asserts_something(self) -> Self:
        if not self.steps:
            self._check_what_it_asserts()
        elif stray := self.model_fields_set - {"name", "caller", "entities", "at", "steps"}:
            raise ValueError(f'in a case with "steps", "{min(stray)}" belongs to a step')
        return self


class Invariant(Section):
    """Something that must never be allowed, as the scope and conditions of a forbid."""

    name: Text
    never: Text


class CaseFile(Section):
    """The contents of one `*.test.yaml` file."""

    callers: dict[str, CallerEntry] = Field(default={})
    entities: dict[str, Any] = Field(default={})
    cases: Many[Case] = ()
    invariants: Many[Invariant] = ()


@dataclass(frozen=True, slots=True)
class Located:
    """A case or a step, with its place in its file and all that it is run with."""

    case: Case | SequenceStep
    caller: str
    document: Document
    key: Key
    entities: tuple[Given, ...]
    """The entities of its file, and its own. A step also has those of its case, between the two."""
    history: Recalled
    steps: tuple["Located", ...] = ()


@dataclass
class Suite:
    """The callers, cases and invariants of all the test files."""

    callers: dict[str, NamedCaller] = field(default_factory=dict)
    """The callers of every file, by name. A case may use any of them."""
    cases: list[Located] = field(default_factory=list)
    invariants: list[tuple[str, Policy]] = field(default_factory=list)

    def subject_of(self, name: str) -> str:
        """The subject of the caller who has this name. Any other name is itself a subject."""
        named = self.callers.get(name)
        return named.caller.subject if named and named.caller else name


def read_suite(project: Project) -> Suite:
    """Read all the test files. Raises ConfigError with every fault of every file."""
    suite, findings, places = Suite(), list[Finding](), dict[str, Finding]()
    settings = project.settings
    unread = set(paths := files_below(settings.policies, *SUFFIXES, but=settings.shadow))
    for path in paths:
        with _noted_in(findings):
            document = read_document(path)
            findings += document.findings
            findings += _read_file(project, document, suite, places)
            unread.discard(path)
    for located in (own for case in suite.cases for own in (case, *case.steps)):
        findings += _unknown_names(project, located, None if unread else places)
        findings += _needs_a_token(project, located, suite)
        findings += _without_effect(project, located)
        findings += _across_tenants(located, suite)
    if findings:
        raise ConfigError(findings)
    return suite


@contextmanager
def _noted_in(findings: list[Finding]) -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        findings += error.findings


def _read_file(
    project: Project, document: Document, suite: Suite, places: dict[str, Finding]
) -> list[Finding]:
    """Add one file to the suite, and its callers to `places`. Returns the file's faults.

    Raises ConfigError if nothing of the file can be added.
    """
    try:
        parsed = CaseFile.model_validate(document.data)
    except ValidationError as error:
        raise ConfigError(document.finding(*fault) for fault in explain(error, CaseFile)) from None
    settings, findings = project.settings, list[Finding]()
    for name, entry in parsed.callers.items():
        key: Key = ("callers", name)
        here = document.finding(key, "")
        if (first := places.setdefault(name, here)) is not here:
            text = f'the caller "{name}" is also at {first.file}:{first.line}'
            findings.append(document.finding(key, text))
        with _noted_in(findings):
            suite.callers[name] = named_caller(settings, name, entry, document, (*key, "claims"))
    shared = entities_at(settings, document, ("entities",), parsed.entities, findings)
    for index, case in enumerate(parsed.cases):
        key = ("cases", index) if isinstance(document.data["cases"], list) else ("cases",)
        around = Located(case, case.caller, document, key, (shared,), {})
        located = _located(project, around, case, key, findings)
        written = document.data["cases"][index] if key[1:] else document.data["cases"]
        is_a_list = isinstance(written.get("steps"), list)
        steps = (
            _located(
                project,
                located,
                step,
                (*key, "steps", number) if is_a_list else (*key, "steps"),
                findings,
            )
            for number, step in enumerate(case.steps)
        )
        suite.cases.append(replace(located, steps=tuple(steps)))
    for index, invariant in enumerate(parsed.invariants):
        with _noted_in(findings):
            forbid = as_forbid(project, invariant.never, document, ("invariants", index))
            suite.invariants.append((invariant.name, forbid))
    return findings


def _located(
    project: Project, around: Located, case: Case | SequenceStep, key: Key, findings: list[Finding]
) -> Located:
    """Locate a case or a step.

    It gets the entities of what is `around` it, and that one's caller unless it has its own.
    """
    document, history = around.document, around.history
    own = entities_at(project.settings, document, (*key, "entities"), case.entities, findings)
    try:
        shape = project.engine.histories.shape
        history = project.recalled(typed(document, (*key, "history"), case.history, shape) or {})
    except UnfitError as error:
        findings.append(document.finding((*key, "history"), str(error)))
    caller = case.caller or around.caller
    return Located(case, caller, document, key, (*around.entities, own), history)


def _unknown_names(
    project: Project, located: Located, callers: dict[str, Finding] | None
) -> Iterator[Finding]:
    """Report the callers and tools that a case names, and that do not exist.

    A misspelt tool is hidden from everyone, so a case about it would pass and prove nothing.
    """
    case, document, key = located.case, located.document, located.key
    if callers is not None and case.caller and case.caller not in callers:
        text = f'there is no caller "{case.caller}"{did_you_mean(case.caller, callers)}'
        yield document.finding((*key, "caller"), text)
    for place, names in (("call", [case.call] if case.call else []), ("tools", case.tools or ())):
        for name in set(names) - project.operations.keys():
            yield document.finding((*key, place), project.lacks(name))


def _without_effect(project: Project, located: Located) -> Iterator[Finding]:
    case, operation = located.case, project.operations.get(located.case.call or "")
    if case.approvals and not project.settings.approvals:
        text = "the config has no `approvals` section"
        yield located.document.finding((*located.key, "approvals"), text)
    if case.requester and operation and not operation.is_approval:
        text = '"requester" goes with an approve: action'
        yield located.document.finding((*located.key, "requester"), text)


def _across_tenants(located: Located, suite: Suite) -> Iterator[Finding]:
    both = (suite.callers.get(name or "") for name in (located.caller, located.case.requester))
    if len({named.caller.tenant for named in both if named and named.caller}) > 1:
        text = "the requester is of another tenant, whose requests the caller never sees"
        yield located.document.finding((*located.key, "requester"), text)


def _needs_a_token(project: Project, located: Located, suite: Suite) -> Iterator[Finding]:
    case = located.case
    named, operation = suite.callers.get(located.caller), project.operations.get(case.call or "")
    if named and not named.has_token and operation and operation.kind in ("prompt", "resource"):
        text = f"AuthZEN is not asked about a {operation.kind}, so {located.caller} needs a token"
        yield located.document.finding((*located.key, "call"), text)
