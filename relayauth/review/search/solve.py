"""A bounded search for values that make a formula true."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from relayauth.policy.cedar.shapes import SetOf
from relayauth.policy.expression import Path
from relayauth.review.search.candidates import candidates
from relayauth.review.search.formula import ALWAYS, FLAGS, NEVER, Assignment, Formula
from relayauth.review.search.variables import Variable, Variables

_MOST_STEPS = 20_000
_MOST_PROPOSALS = 64
_MANY_FLAGS = 12


@dataclass(frozen=True, slots=True)
class _Branch:
    formula: Formula
    values: Assignment
    choices: Iterator[Assignment]
    proposals_before: int


class Search:
    """Depth first, always on the first test that is still open, so put what matters first."""

    def __init__(self, variables: Sequence[Variables], tenants: Sequence[str]) -> None:
        self._variables = variables
        self._tenants = tenants
        self._types: dict[Path, list[Variable]] = {}
        self.cut_short = False
        """Whether the last search ended at a limit, and not for want of candidates."""

    def may_hold(self, goal: Formula) -> bool:
        """False only if every candidate was tried."""
        return next(self.solutions(goal), None) is not None or self.cut_short

    def solutions(self, goal: Formula) -> Iterator[Assignment]:
        """Variables that a solution leaves out may have any value."""
        self.cut_short = False
        stack = [_Branch(goal, {}, iter([{}]), 0)]
        hopeless = {NEVER}
        spent = proposals = 0
        while stack:
            branch = stack[-1]
            if (choice := next(branch.choices, None)) is None:
                # Other ways often lead to the same remainder; it need not be tried again.
                if stack.pop().proposals_before == proposals:
                    hopeless.add(branch.formula)
                continue
            if spent > _MOST_STEPS or proposals > _MOST_PROPOSALS:
                self.cut_short = True
                return
            spent += 1 + len(branch.formula.parts) // 100
            rest, values = branch.formula.given(choice), {**branch.values, **choice}
            if rest is ALWAYS:
                proposals += 1
                yield values
            elif rest not in hopeless:
                # A test may turn into flags that have their values already.
                settled = {path: values[path] for path in rest.variables.intersection(values)}
                choices = iter([settled]) if settled else self._choices(rest)
                stack.append(_Branch(rest, values, choices, proposals))

    def _choices(self, formula: Formula) -> Iterator[Assignment]:
        test = formula
        while test.parts:
            test = test.parts[0]
        # A set comes last: only then is it known which members matter.
        path = min(test.variables, key=lambda one: (self._is_a_set(one), one))
        if path[0] in FLAGS:
            flags = [one for one in formula.variables if one[0] in FLAGS]
            if len(flags) > _MANY_FLAGS:
                yield dict.fromkeys(flags, False)
            yield from ({path: False}, {path: True})
            return
        tests = list(dict.fromkeys(formula.tests_of(path)))
        linked = sorted({other for one in tests for other in one.variables} - {path})
        tests += [one for other in linked for one in formula.tests_of(other)]
        exprs = [one.test for one in dict.fromkeys(tests) if one.test is not None]
        for variable in self._typed(path):
            for value in candidates(path[-1], variable, exprs, self._tenants):
                yield {path: value}

    def _is_a_set(self, path: Path) -> bool:
        return any(isinstance(variable.shape, SetOf) for variable in self._typed(path))

    def _typed(self, path: Path) -> list[Variable]:
        """Two versions of a tool may give an argument different limits."""
        if path not in self._types:
            found = [variable for side in self._variables if (variable := side.get(path))]
            self._types[path] = [one for i, one in enumerate(found) if one not in found[:i]]
        return self._types[path]
