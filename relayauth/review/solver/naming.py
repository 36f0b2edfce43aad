"""The resource that a call's arguments name, and the bounds on those arguments."""

import os
from collections.abc import Iterator, Sequence
from itertools import chain, product

from cvc5 import Kind

from relayauth.caller import Caller
from relayauth.config.model import BUILT_IN_ENTITIES, Bind
from relayauth.config.tenant import Client
from relayauth.core.bounds import outside_bounds
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf, Shape, argument_path
from relayauth.policy.engine import Engine
from relayauth.review.examples import INPUT, SOMEONE
from relayauth.review.solver import terms as t
from relayauth.review.solver.grants import CallerTerms
from relayauth.review.solver.request import BOUND, BOUND_TO, SUBJECT, Choice, Unknowns
from relayauth.review.solver.terms import Term, term
from relayauth.review.solver.values import Symbolic, constant, contains, is_empty, same, scalar

_TEXT = Scalar("String")


def resource_of(engine: Engine, action: Action, unknowns: Unknowns) -> tuple[Symbolic, Term]:
    """The resource, and whether there is one. Of a list, one member stands for all.

    That is enough: if one side allows all of them and the other does not, they differ on one.
    """
    type_, named = action.resource_type, action.declared.resource
    if action.operation is None:
        return unknowns.value(("row", type_), Scalar(type_)), t.TRUE
    if named is None:
        return constant(engine.server), t.TRUE
    stem = type_.lower() if named.argument else ""
    found = [_id_in(action, argument, stem, unknowns) for argument in named.arguments]
    id_, valid = found[0][0] if named.argument else None, [is_valid for _, is_valid in found]
    if id_ is None:
        template, parts = named.template, [part for part, _ in found]
        after_each = zip(parts, map(t.text, template.texts[1:]), strict=True)
        id_ = t.joined(t.text(template.texts[0]), *chain.from_iterable(after_each))
        for (index, part), separator in product(enumerate(parts), template.separators):
            before, after = template.margins(index, separator)
            around = t.joined(t.text(before), part, t.text(after))
            valid.append(t.negated(term(Kind.STRING_CONTAINS, around, t.text(separator))))
        valid += [
            t.negated(t.equal(part, t.text(dots))) for part, _ in found for dots in (".", "..")
        ]
    if type_ in engine.settings.loadable - engine.settings.described:
        valid.append(unknowns.value(("exists", type_), Scalar("Bool"), id_).term)
    return scalar(type_, id_), t.all_of(valid)


def _id_in(action: Action, argument: str, stem: str, unknowns: Unknowns) -> tuple[Term, Term]:
    shape: Shape | None = action.input
    path, present, is_plain = INPUT, [], True
    for step in argument_path(action.input, argument):
        while isinstance(shape, SetOf):
            shape, is_plain = shape.item, False
        record, path = shape if isinstance(shape, Record) else Record({}), (*path, step)  # type: ignore[assignment]
        present += [unknowns.has(path)] if is_plain and step in record.optional else []
        shape = record.fields.get(step)
    if is_plain and isinstance(shape, Scalar) and not shape.may_be_text:
        value = unknowns.value(path, shape, stem=stem)
    else:
        item = shape.item if isinstance(shape, SetOf) else shape
        item = item if isinstance(item, Scalar) and not item.may_be_text else _TEXT
        value = unknowns.value(("named by", argument), item, stem=stem)
        present.append(some := unknowns.has(("named by", argument)))
        if is_plain and shape == SetOf(item):
            listed = unknowns.value(path, SetOf(item))
            unknowns.facts.append(t.choose(some, contains(listed, value), is_empty(listed)))
    if value.type != "Long":
        return value.term, t.both(*present, t.negated(t.equal(value.term, t.text(""))))
    # To relate a number to its digits is slow. So unless it can matter, only an example does.
    id_, digits = (
        t.variable(value.term, t.STRING),
        term(Kind.STRING_FROM_INT, term(Kind.ABS, value.term)),
    )
    is_negative = term(Kind.LT, value.term, t.number(0))
    is_spelt = t.equal(id_, t.choose(is_negative, t.joined(t.text("-"), digits), digits))
    named = {entity.type for own in action.policies.values() for p in own for entity in p.entities}
    if not stem or action.resource_type in {*named, *BUILT_IN_ENTITIES}:
        unknowns.facts.append(is_spelt)
    unknowns.choices.setdefault(id_, Choice(lambda: [is_spelt], follows=True))
    return id_, t.all_of(present)


def out_of_bounds(
    action: Action, bind: Bind, grants: CallerTerms, unknowns: Unknowns, paths: Sequence[str]
) -> Term:
    """The term that says that a bound argument is outside one of its bounds.

    Each bound is a test that is left open, since it depends on encodings and on symbolic links.

    An example takes one of `paths`, and those tests then have the answers that they really give.
    """
    path, shape = (*INPUT, bind.argument), action.input.fields[bind.argument]
    value = unknowns.value(path, SetOf(_TEXT) if isinstance(shape, SetOf) else _TEXT)
    given = unknowns.has(path) if bind.argument in action.input.optional else t.TRUE
    is_plain = t.both(given, t.equal(SUBJECT, t.text(SOMEONE)))
    outside = []
    for applies, tenant, client in _bounds(grants):
        lists = client and (frozenset(client.allowed_resources or ()), client.denied_resources)
        flag = unknowns.flag(bind.argument, bind.kind, tenant, lists)
        caller = Caller(tenant=tenant, subject=SOMEONE, resources=None if client else (BOUND_TO,))
        answers = []
        for candidate in paths:
            written = (
                Symbolic(value.shape, items=[constant(candidate)])
                if not value.type
                else constant(candidate)
            )
            is_outside = outside_bounds(caller, client, bind, candidate, os.path.realpath)
            answers.append(t.both(same(value, written), flag if is_outside else t.negated(flag)))
        unknowns.preferences.append(t.implies(applies, t.both(is_plain, t.any_of(answers))))
        outside.append(t.both(applies, flag))
    return t.any_of(outside)


def _bounds(grants: CallerTerms) -> Iterator[tuple[Term, str, Client | None]]:
    """The token's own bound, and then each bound of each client, one at a time."""
    yield BOUND, "", None
    for (tenant, _), (test, client) in grants.clients.items():
        if client.allowed_resources is not None:
            yield test, tenant, Client.model_construct(allowed_resources=client.allowed_resources)
        for denied in sorted(client.denied_resources):
            yield test, tenant, Client.model_construct(denied_resources=(denied,))
