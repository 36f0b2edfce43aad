"""Who gains and who loses what between two configurations, or the proof that nobody does."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

from relayauth.review.diff.changes import Change, Difference, declared_otherwise, other_changes
from relayauth.review.diff.histories import recorded_otherwise
from relayauth.review.diff.manifests import unencoded
from relayauth.review.diff.questions import DiffQuestion, questions
from relayauth.review.diff.unlisted import uncompared
from relayauth.review.project import Project
from relayauth.review.solver import terms as t
from relayauth.review.solver.grants import in_tenant
from relayauth.review.solver.query import SolverQuery, UndecidedError, holds
from relayauth.review.solver.request import Model, Unknowns
from relayauth.review.solver.rules import Goal, grants_of
from relayauth.review.solver.terms import Term

Progress = Callable[[Sequence[DiffQuestion]], Iterable[DiffQuestion]]

_UNVALIDATED = "the tool refuses these made-up arguments, so they were judged as they are"
_FORWARDED = "its transform_fn may forward a value that only this forbids, and no permit sees"
_UNCONFIRMED = "the solver could not rule out a difference, but its example shows none"


def compare(
    old: Project,
    new: Project,
    *,
    seconds: float,
    progress: Progress = iter,
    cause: str | None = None,
) -> Difference:
    """Find what differs between two projects.

    There is an example for each changed policy or setting, action and direction. With `cause`, only
    the policy or setting of that name gets examples.
    """
    difference = Difference(settings=other_changes(old.settings, new.settings, new.checks_scopes))
    difference.settings = list(dict.fromkeys([*difference.settings, *unencoded(old, new)]))
    asked = list(questions(old, new))
    for sides in dict.fromkeys(question.sides for question in asked):
        named = declared_otherwise(*sides, list(difference.settings))
        difference.settings = list(dict.fromkeys([*difference.settings, *named]))
    difference.settings += recorded_otherwise(old, new)
    difference.unfinished += uncompared(old, new)
    for question in progress(asked):
        difference.actions += question.is_the_first_of_its_action
        if not question.is_plainly_the_same:
            _Comparison(question, difference, seconds).run(cause)
    difference.changes = list(
        {repr(change.as_json()): change for change in difference.changes}.values()
    )
    difference.unfinished = list(dict.fromkeys(difference.unfinished))
    return difference


class _Comparison:
    """Has the solver look for changes in one DiffQuestion, and adds them to a Difference."""

    def __init__(self, question: DiffQuestion, difference: Difference, seconds: float) -> None:
        self._question, self._difference, self._seconds = question, difference, seconds
        schemas = [side.schemas.get(question.action, {}) for side in question.sides]
        binding = not any(question.action in side.unpinned for side in question.sides)
        settings = [side.settings for side in question.sides]
        self._unknowns = Unknowns(settings, schemas, binding, question.actions)

    def run(self, cause: str | None) -> None:
        question, unknowns = self._question, self._unknowns
        rules = [question.rules(side, unknowns) for side in question.sides]
        gains = {wider: list(rules[wider].beyond(rules[1 - wider])) for wider in (1, 0)}
        premises = {n: question.premises(question.sides[n], unknowns) for n in gains if gains[n]}
        query = SolverQuery(unknowns.facts, self._seconds)
        asked = ((n, gain) for n in gains for gain in gains[n] if cause in (None, gain.cause))
        for wider, goal in asked:
            try:
                whole = replace(goal, tests=(*goal.tests, *premises[wider]))
                self._difference.changes += self._examples(query, whole, wider)
            except UndecidedError as error:
                why = "; ".join([str(error), *unknowns.doubts])
                self._difference.unfinished.append(f"{question}: {goal.cause}: {why}")

    def _examples(self, query: SolverQuery, goal: Goal, wider: int) -> Iterator[Change]:
        models: list[Model] = []
        for case in (t.TRUE, *goal.cases, *self._changed_origins()):
            if not any(holds(case, model) for model in models):
                self._difference.searches += 1
                if model := query.example([*goal.tests, case], self._unknowns):
                    yield self._confirmed(model, wider)
                    models.append(model)
                elif not models:
                    return

    def _changed_origins(self) -> Iterator[Term]:
        """A test for each tenant and client that has changed.

        A change to one tenant or client gets its own example.
        """
        old, new = self._question.sides
        yield from map(in_tenant, sorted(old.settings.tenants.keys() ^ new.settings.tenants.keys()))
        before, after = grants_of(old.engine).clients, grants_of(new.engine).clients
        yield from (
            entry[0] for key, entry in (before | after).items() if before.get(key) != after.get(key)
        )

    def _confirmed(self, model: Model, wider: int) -> Change:
        """Turn a solution into a Change, by having the engine decide it on both sides.

        The engine has the last word on an example. Raises UndecidedError if it finds no difference.
        """
        question = self._question
        requests = [question.request(side, self._unknowns, model) for side in question.sides]
        label = question.sides[1].label
        note = f"this is for {label}, whose validation was not run" if label else _UNVALIDATED
        for validate in (True, False):
            answers = [
                question.answer(side, request, validate=validate)
                for side, request in zip(question.sides, requests, strict=True)
            ]
            if answers[wider].allowed and not answers[1 - wider].allowed:
                change = Change(requests[wider], answers[0], answers[1])
                return change if validate else replace(change, note=note)
            if answers[wider].outcome != "invalid":
                break
        raise UndecidedError(_FORWARDED if question.is_forwarded else _UNCONFIRMED)
