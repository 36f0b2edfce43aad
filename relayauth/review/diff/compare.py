"""Who gains and who loses what between two configurations."""

from dataclasses import replace
from itertools import permutations

from relayauth.review.diff.changes import CONNECT, Change, Difference, other_changes, rank
from relayauth.review.diff.questions import Question, admits, allowed_by_all, origins, questions
from relayauth.review.project import Project
from relayauth.review.search.conditions import Origin, grants_of
from relayauth.review.search.examples import Example
from relayauth.review.search.formula import Assignment, Formula, all_of
from relayauth.review.search.solve import Search
from relayauth.review.search.variables import CONFIRMED, NOW

_UNVALIDATED = "the tool refuses these made-up arguments, so they were judged as they are"


def compare(old: Project, new: Project) -> Difference:
    """One request for each changed policy or setting, action and direction, if one is found."""
    comparison = _Comparison(old, new)
    every_origin = list(origins(new, old))
    for question in questions(old, new):
        comparison.difference.actions += 1
        for origin in every_origin:
            comparison.ask(question, origin)
    return comparison.finished()


class _Comparison:
    def __init__(self, old: Project, new: Project) -> None:
        self._sides = (old, new)
        self._with_own_policies = {
            one.tenant for side in self._sides for one in side.engine.policies.policies
        }
        self._found: dict[object, Change] = {}
        self.difference = Difference(settings=other_changes(old.settings, new.settings))

    def finished(self) -> Difference:
        self.difference.changes = list({one.key: one for one in self._found.values()}.values())
        self.difference.unfinished = list(dict.fromkeys(self.difference.unfinished))
        return self.difference

    def ask(self, question: Question, origin: Origin) -> None:
        sides = self._sides
        if question.action != CONNECT and not all(admits(side, origin) for side in sides):
            return
        if self._plainly_the_same(question, origin):
            return
        rules = [question.rules(side, origin, sides) for side in sides]
        tenants = [origin.tenant, *(t for t in sides[1].settings.tenants if t != origin.tenant)]
        for wider, narrower in permutations((1, 0)):
            if not (goals := list(rules[wider].beyond(rules[narrower]))):
                continue
            premises = question.premises(origin, sides, sides[wider])
            search = Search([one for r in (*rules, *premises) for one in r.variables], tenants)
            given, own = allowed_by_all(premises), self._what_is_its_own(origin)
            for goal in goals:
                if (key := (question, wider, goal.cause, own)) in self._found:
                    continue
                self.difference.searches += 1
                if not search.may_hold(goal.core):
                    continue
                whole = all_of([goal.core, *goal.rest, given])
                if change := self._witness(question, origin, search, whole, wider):
                    self._found[key] = change
                elif search.cut_short or (
                    self._makes_up_entities(question) and search.may_hold(whole)
                ):
                    self.difference.unfinished.append(f"{question}: {goal.cause[0]}")

    def _makes_up_entities(self, question: Question) -> bool:
        """Made-up entities may not fit together, so a request that fails rules nothing out."""
        actions = (side.actions.get(question.action) for side in self._sides)
        named = (action.declared.resource for action in actions if action)
        return any(side.settings.loadable for side in self._sides) or any(
            one and one.id for one in named
        )

    def _plainly_the_same(self, question: Question, origin: Origin) -> bool:
        """Spares making formulas for the many calls that a change does not touch."""
        if question.entity or not all(question.action in side.actions for side in self._sides):
            return False
        old, new = (
            (
                action.operation,
                action.declared,
                action.gate,
                [(one.permits, one.condition) for one in action.policies_of(origin.tenant)],
                grants_of(side, origin).meaning,
                side.settings.scopes,
                side.settings.principal,
                side.settings.tenants[origin.tenant].client(origin.client),
                side.engine.server,
                side.engine.action_entities,
            )
            for side in self._sides
            for action in [side.actions[question.action]]
        )
        return old == new

    def _what_is_its_own(self, origin: Origin) -> object:
        """A change to one tenant or client gets its own example; a common one gets one for all."""
        old, new = (side.settings.tenants.get(origin.tenant) for side in self._sides)
        if old is None or new is None:
            return origin.tenant
        admitted = [admits(side, origin) for side in self._sides]
        same = old.client(origin.client) == new.client(origin.client) and all(admitted)
        if not same:
            return origin.tenant, origin.client
        return origin.tenant if origin.tenant in self._with_own_policies else None

    def _witness(
        self, question: Question, origin: Origin, search: Search, goal: Formula, wider: int
    ) -> Change | None:
        fallback = None
        for values in search.solutions(goal):
            change = self._tried(question, origin, values, wider, validate=True)
            if _allows_more(change, wider):
                return change
            if fallback is None and (change.before, change.after)[wider].outcome == "invalid":
                change = self._tried(question, origin, values, wider, validate=False)
                if _allows_more(change, wider):
                    fallback = replace(change, note=_UNVALIDATED)
        return fallback

    def _tried(
        self, question: Question, origin: Origin, values: Assignment, wider: int, *, validate: bool
    ) -> Change:
        example = Example(values, origin)
        caller = example.claimed(*(side.settings for side in self._sides))
        requests = [
            replace(
                question.request(example, caller, side, self._sides),
                confirmed=values.get(CONFIRMED, False),
                time=str(values[NOW]) if NOW in values else None,
            )
            for side in self._sides
        ]
        before, after = (
            question.answer(side, request, example.now, validate=validate)
            for side, request in zip(self._sides, requests, strict=True)
        )
        return Change(requests[wider], before, after)


def _allows_more(change: Change, wider: int) -> bool:
    """A challenge is no gain: the caller who has its scopes is the one to show."""
    answers = (change.before, change.after)
    return rank(answers[wider]) > max(rank(answers[1 - wider]), 1)
