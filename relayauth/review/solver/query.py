"""Asking cvc5 whether some request meets a goal, and for the plainest one that does."""

import time
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import cvc5

from relayauth.review.solver import terms as t
from relayauth.review.solver.request import Choice, Model, Unknowns
from relayauth.review.solver.terms import Term

_SECONDS_FOR_A_WISH = 1
_EVALUATOR = cvc5.Solver(t.TERMS)


class UndecidedError(Exception):
    """The solver gave up, and this says why."""


def holds(test: Term, model: Model) -> bool:
    return bool(_EVALUATOR.simplify(test.substitute(list(model), list(model.values()))) == t.TRUE)


class SolverQuery:
    """`facts` hold for every real request, so where none meets a goal, that is a proof."""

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
        """Whether the last question was answered with a request, and that meets this too."""
        return self._was_met and self._solver.getValue(test) == t.TRUE

    def possible(self, *goals: Term) -> bool:
        """Raises UndecidedError."""
        if t.all_of(goals) is t.FALSE:
            return False
        if (result := self._check(goals, self._seconds)).isUnknown():
            late = result.getUnknownExplanation() == cvc5.UnknownExplanation.TIMEOUT
            raise UndecidedError(f"the solver gave up{f' after {self._seconds:g} s' * late}")
        self._has_a_request |= self._was_met
        if not self._has_a_request and not (goals and self.possible()):  # or all would be proved
            raise UndecidedError("no value that Cedar can hold fits the tool's schema")
        return bool(result.isSat())

    def example(self, goals: Sequence[Term], unknowns: Unknowns) -> Model | None:
        """None if there is none. Making it plain has the time limit anew. Raises UndecidedError."""
        wishes, choices = list(dict.fromkeys(unknowns.wishes)), unknowns.choices
        if not self.possible(*goals):
            return None
        taken, values, deadline = list(goals), list(choices), time.monotonic() + self._seconds
        model = dict(zip(values, self._solver.getValue(values), strict=True))

        def granted(wish: Term) -> bool:
            share = max(_SECONDS_FOR_A_WISH, self._seconds / 10)  # so a longer --timeout helps
            seconds = min(share, deadline - time.monotonic())
            if found := seconds > 0 and self._check([*taken, wish], seconds).isSat():
                model.update(zip(values, self._solver.getValue(values), strict=True))
            return bool(found)

        if wishes and granted(t.all_of(wishes)):
            taken += wishes
        else:
            for wish in wishes:
                taken += [wish] * granted(wish)
        names = (
            choices[one].wishes()
            for one in values
            if one.getSort() == t.STRING and not choices[one].follows
        )
        granted(t.all_of(next(iter(one), t.TRUE) for one in names))  # mostly, all at once will do
        for value, choice in choices.items():
            any(holds(wish, {value: model[value]}) or granted(wish) for wish in choice.wishes())
            tried: set[Term] = set()
            while choice.plainer and any(
                map(granted, _smaller(value, model[value], choice, tried))
            ):
                pass
            taken.append(t.equal(value, model[value]))
        return model


def _smaller(value: Term, now: Term, choice: Choice, tried: set[Term]) -> Iterator[Term]:
    members = sorted(now.getSetValue(), key=str)
    for one in (one for one in members if one not in tried):
        tried.add(one)
        rest = [other for other in members if other != one]
        for instead in ([], *([other] for other in choice.plainer(one))) if choice.plainer else ():
            yield t.subset(value, t.set_of([*rest, *instead], value.getSort()))
