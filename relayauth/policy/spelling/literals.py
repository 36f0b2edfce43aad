"""A policy with its literals in the spelling of the values that they are compared with."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import partial, reduce

from cedarpy import pst

from relayauth.core.parsing import from_pst, pattern_of
from relayauth.core.policies import Policy
from relayauth.policy.cedar.rewriting import rewritten
from relayauth.policy.cedar.shapes import Record
from relayauth.policy.spelling.comparisons import ComparedPlace, comparison_of, place_of
from relayauth.policy.spelling.kinds import Kind, spell_or_keep, without_anchor
from relayauth.policy.spelling.patterns import excluded_patterns, respelt_patterns
from relayauth.policy.spelling.spellings import Pattern, Spellings

_MARKS: dict[Kind, Pattern] = {
    "email": ("", "@", ""),
    "url": ("", "://", ""),
    "uuid": ("", "-", "-", "-", "-", ""),
}


def respelt(
    policy: Policy,
    spellings: Spellings,
    kinds: Mapping[ComparedPlace, Kind],
    arguments: Record,
    guessed: Collection[ComparedPlace] = (),
) -> Policy:
    """Rewrite the policy's literals in canonical form, such as an email address in lower case.

    The same object is returned if nothing changes. `guessed` has the arguments and attributes whose
    kind of text is only inferred. A literal there that is not of that kind stays as it was written.
    """
    has_odd_ids = any(spellings.entity(literal) != literal for literal in policy.entities)
    if not (has_odd_ids or kinds):
        return policy

    def uid(written: pst.EntityUid) -> pst.EntityUid:
        return replace(written, id=spellings.id(str(written.type), written.id))

    def respell(node: pst.Expr) -> pst.Expr:
        if isinstance(node, pst.EntityLit):
            return pst.EntityLit(uid(node.value))
        if isinstance(node, pst.Like) and (kind := kind_in(node)):
            denies = from_pst(node) in policy.denying_tests
            test = _respelt_like(node, kind, denies=denies)
            is_guessed = place_of(from_pst(node.base), arguments) in guessed
            if is_guessed and test != node and not kind.endswith("path"):
                return _also_as_written(test, node, kind, denies=denies)
            return test
        if isinstance(node, pst.BinaryOp) and node.op not in ("and", "or"):
            as_equality = replace(node, op="eq") if node.op == "not_eq" else node
            if kind := kind_in(as_equality):
                return replace(node, left=_texts(kind, node.left), right=_texts(kind, node.right))
            if kinds and comparison_of(from_pst(as_equality), arguments):
                left = _in_records(node.left, node.right, kinds, arguments)
                right = _in_records(node.right, node.left, kinds, arguments)
                return replace(node, left=left, right=right)
        return node

    def kind_in(test: pst.Expr) -> Kind | None:
        comparison = comparison_of(from_pst(test), arguments) if kinds else None
        places = comparison.places if comparison else ()
        return next((without_anchor(kinds[place]) for place in places if place in kinds), None)

    return rewritten(policy, respell, uid)


def _texts(kind: Kind, operand: pst.Expr) -> pst.Expr:
    match operand:
        case pst.StringLit(text):
            return pst.StringLit(spell_or_keep(kind, text))
        case pst.Set(elements):
            return pst.Set(tuple(_texts(kind, element) for element in elements))
        case pst.IfThenElse(test, then, otherwise):
            return pst.IfThenElse(test, _texts(kind, then), _texts(kind, otherwise))
    return operand


def _in_records(
    literal: pst.Expr, other: pst.Expr, kinds: Mapping[ComparedPlace, Kind], arguments: Record
) -> pst.Expr:
    """A literal with the texts of its records spelt as the fields of `other` that they meet."""
    if isinstance(literal, pst.Set):
        items = (_in_records(item, other, kinds, arguments) for item in literal.elements)
        return pst.Set(tuple(items))
    if not isinstance(literal, pst.Record):
        place = place_of(from_pst(other), arguments, enters_lists=True)
        return (
            _texts(without_anchor(kinds[place]), literal) if place and place in kinds else literal
        )
    written = other.fields if isinstance(other, pst.Record) else {}
    fields = (
        (key, _in_records(inner, written.get(key, pst.GetAttr(other, key)), kinds, arguments))
        for key, inner in literal.fields.items()
    )
    return pst.Record(pst.FrozenMap(fields))


def _respelt_like(test: pst.Like, kind: Kind, *, denies: bool) -> pst.Expr:
    pattern = pattern_of(test.pattern)
    tests = [like(test.base, found) for found in respelt_patterns(kind, pattern, denies=denies)]
    any_of_them = reduce(partial(pst.BinaryOp, "or"), tests)
    excluded = excluded_patterns(kind, pattern, denies=denies)
    none_of_these = [pst.UnaryOp("not", like(test.base, other)) for other in excluded]
    return reduce(partial(pst.BinaryOp, "and"), none_of_these, any_of_them)


def _also_as_written(test: pst.Expr, written: pst.Like, kind: Kind, *, denies: bool) -> pst.Expr:
    """A `like` that matches either as it was written or as it is respelt.

    The respelt test ignores case, so it may allow only what looks to be of the kind.
    """
    if not denies and kind in _MARKS:
        test = pst.BinaryOp("and", like(written.base, _MARKS[kind]), test)
    return pst.BinaryOp("or", written, test)


def like(base: pst.Expr, pattern: Pattern) -> pst.Expr:
    elements: list[pst.PatternElem] = []
    for piece in pattern:
        elements += [*map(pst.Char, piece), pst.Wildcard()]
    return pst.Like(base, tuple(elements[:-1]))
