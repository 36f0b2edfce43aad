"""A policy with its literals in the spelling of the values that they are compared with."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from cedarpy import pst

from relayauth.policy.cedar.files import Policy
from relayauth.policy.cedar.rewriting import rewritten
from relayauth.policy.cedar.shapes import Record
from relayauth.policy.expression import from_pst
from relayauth.policy.spelling.comparisons import Place, comparison_of
from relayauth.policy.spelling.kinds import Kind, spell_or_keep, without_anchor
from relayauth.policy.spelling.spellings import Pattern, Spellings


def respelt(
    policy: Policy, spellings: Spellings, kinds: Mapping[Place, Kind], arguments: Record
) -> Policy:
    """The same object if every literal is in its one spelling already."""
    has_odd_ids = any(spellings.entity(literal) != literal for literal in policy.entities)
    if not (has_odd_ids or kinds):
        return policy

    def uid(written: pst.EntityUid) -> pst.EntityUid:
        return replace(written, id=spellings.id(str(written.type), written.id))

    def respell(node: pst.Expr) -> pst.Expr:
        if isinstance(node, pst.EntityLit):
            return pst.EntityLit(uid(node.value))
        if isinstance(node, pst.Like) and (kind := kind_in(node)):
            tests = [_like(node.base, pattern) for pattern in _patterns(kind, _pattern_of(node))]
            return tests[0] if len(tests) == 1 else pst.BinaryOp("or", *tests)
        if isinstance(node, pst.BinaryOp) and node.op not in ("and", "or"):
            as_equality = replace(node, op="eq") if node.op == "not_eq" else node
            if kind := kind_in(as_equality):
                return replace(node, left=_texts(kind, node.left), right=_texts(kind, node.right))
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


def _patterns(kind: Kind, pattern: Pattern) -> Iterator[Pattern]:
    """One pattern, or two of which either may match."""
    if len(pattern) == 1:
        yield (spell_or_keep(kind, pattern[0]),)
    elif kind == "path":
        yield from _path_patterns(pattern)
    elif kind == "url":
        yield _url_pattern(pattern)
    else:
        *pieces, last = (piece.lower() for piece in pattern)
        start, separator, domain = re.split(r"([@.]|^(?![^@.]*[@.]))", last, maxsplit=1)
        yield (*pieces, start + separator + spell_or_keep("host", domain))


def _path_patterns(pattern: Pattern) -> Iterator[Pattern]:
    """`/data/*` also matches the folder `/data`, as it does when that is written `/data/`."""
    *pieces, last = (re.sub(r"/(\.?/)+", "/", piece) for piece in pattern)
    pieces[0] = pieces[0].removeprefix("./")
    yield (*pieces, last.removesuffix("/") if last != "/" else last)
    if not last and pieces[-1].endswith("/") and pieces[-1] != "/":
        yield (*pieces[:-1], pieces[-1].removesuffix("/"))


def _url_pattern(pattern: Pattern) -> Pattern:
    """What lies before the last slash of the first text is a whole URL. Else only case is known."""
    first, *rest = pattern
    if whole := re.fullmatch(r"([^/]*://[^/]+/(?:[^?]*/)?)([^/]*)", first):
        return (spell_or_keep("url", whole[1]) + whole[2], *rest)
    origin = re.match(r"[^/]*://[^/]*", text := "\0".join(pattern))
    return tuple((origin[0].lower() + text[origin.end() :]).split("\0")) if origin else pattern


def _pattern_of(like: pst.Like) -> Pattern:
    pattern: Pattern = from_pst(like).args[1].value  # type: ignore[union-attr]
    return pattern


def _like(base: pst.Expr, pattern: Pattern) -> pst.Expr:
    elements: list[pst.PatternElem] = []
    for piece in pattern:
        elements += [*map(pst.Char, piece), pst.Wildcard()]
    return pst.Like(base, tuple(elements[:-1]))
