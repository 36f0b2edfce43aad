"""Asking cvc5 whether some request meets a goal, and for the plainest one that does."""

import time
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import cvc5

from relayauth.review.solver import terms as t
from relayauth.review.solver.request import Choice, Model, Unknowns
from relayauth.review.solver.terms import Term

_SECONDS_FOR_A_PREFERENCE = 1
_EVALUATOR = cvc5.Solver(t.TERMS)


class UndecidedError(Exception):
    """The solver gave up. The message says why."""


def holds(test: Term, model: Model) -> bool:
    return bool(_EVALUATOR.simplify(test.substitute(list(model), list(model.values()))) == t.TRUE)


class SolverQuery:
    """Asks the solver whether some request meets a goal, and for an example of one.

    `facts` hold for every real request, so where no solution meets a goal, that is a proof.
    """

    def __init__(self, facts: Sequence[Term], seconds: float) -> None:
        self._facts, self._seconds = facts, seconds
        self._has_a_request = self._was_met = False

    @cached_property
    def _solver(self) -> Any:
        solver = cvc5.Solver(t.TERMS)
        # Without mbqi it may give up on the quantifier of `terms.only_of`.
        for option in ("incremental", "produce-models", "strings-exp", "mbqi"):
            solver.setOption(option, "true")
        solver.setLogic("ALL")
        solver.assertFormula(t.all_of(self._facts))
        return solver

    def _check(self, goals: Sequence[Term], seconds: float) -> Any:
        self._solver.setOption("tlimit-per", str(max(1, round(seconds * 1000))))
        self._was_met = (result := self._solver.checkSatAssuming(*goals)).isSat()
        return result

    def met(self, test: Term) -> bool:
        """Whether the last question was answered with a request that also meets this test."""
        return self._was_met and self._solver.getValue(test) == t.TRUE

    def possible(self, *goals: Term) -> bool:
        """Whether some request meets all the goals. Raises UndecidedError."""
        if t.all_of(goals) is t.FALSE:
            return False
        if (result := self._check(goals, self._seconds)).isUnknown():
            late = result.getUnknownExplanation() == cvc5.UnknownExplanation.TIMEOUT
            after = f" after {self._seconds:g} s" if late else ""
            raise UndecidedError(f"the solver gave up{after}")
        self._has_a_request |= self._was_met
        if not self._has_a_request and not (goals and self.possible()):  # or all would be proved
            raise UndecidedError("no value that Cedar can hold fits the tool's schema")
        return bool(result.isSat())

    def example(self, goals: Sequence[Term], unknowns: Unknowns) -> Model | None:
        """The plainest request that meets the goals, or None if no request does.

        Making it plain has the time limit anew. Raises UndecidedError.
        """
        preferences, choices = list(dict.fromkeys(unknowns.preferences)), unknowns.choices
        if not self.possible(*goals):
            return None
        taken, values, deadline = list(goals), list(choices), time.monotonic() + self._seconds
        model = dict(zip(values, self._solver.getValue(values), strict=True))

        def try_to_meet(preference: Term) -> bool:
            """Change `model` to meet the preference, and say whether that worked in time."""
            # The share grows with the limit, so that a longer --timeout helps.
            share = max(_SECONDS_FOR_A_PREFERENCE, self._seconds / 10)
            seconds = min(share, deadline - time.monotonic())
            if found := seconds > 0 and self._check([*taken, preference], seconds).isSat():
                model.update(zip(values, self._solver.getValue(values), strict=True))
            return bool(found)

        if preferences and try_to_meet(t.all_of(preferences)):
            taken += preferences
        else:
            for preference in preferences:
                if try_to_meet(preference):
                    taken.append(preference)
        names = (
            choices[variable].preferences()
            for variable in values
            if variable.getSort() == t.STRING and not choices[variable].follows
        )
        # Mostly, all at once will do.
        try_to_meet(t.all_of(next(iter(own), t.TRUE) for own in names))
        for value, choice in choices.items():
            any(
                holds(preference, {value: model[value]}) or try_to_meet(preference)
                for preference in choice.preferences()
            )
            tried: set[Term] = set()
            while choice.plainer and any(
                map(try_to_meet, _smaller(value, model[value], choice, tried))
            ):
                pass
            taken.append(t.equal(value, model[value]))
        return model


def _smaller(value: Term, now: Term, choice: Choice, tried: set[Term]) -> Iterator[Term]:
    members = sorted(now.getSetValue(), key=str)
    for member in (held for held in members if held not in tried):
        tried.add(member)
        rest = [other for other in members if other != member]
        for instead in (
            ([], *([other] for other in choice.plainer(member))) if choice.plainer else ()
        ):
            yield t.subset(value, t.set_of([*rest, *instead], value.getSort()))
