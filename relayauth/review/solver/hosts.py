"""`context.hosts` as terms."""

from collections.abc import Iterator
from functools import partial

from cvc5 import Kind

from relayauth.core.expression import Path
from relayauth.policy.action import Action
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf, Shape
from relayauth.policy.spelling.arguments import hosts_shape
from relayauth.review.examples import HOSTS, INPUT
from relayauth.review.solver import domains
from relayauth.review.solver import terms as t
from relayauth.review.solver.request import Unknowns
from relayauth.review.solver.terms import Term, term
from relayauth.review.solver.values import Symbolic

_TEXT = Scalar("String")


def hosts_of(action: Action, unknowns: Unknowns) -> Symbolic:
    def part(shape: Shape, path: Path) -> Symbolic:
        if isinstance(shape, Record):
            return Symbolic(shape, field=partial(field, shape, path))
        kinds = action.kinds.declared
        own = next(argument for argument in kinds if ".".join(argument) == ".".join(path))
        return _hosts_at(action, own, kinds[own] == "email", unknowns)

    def field(shape: Record, path: Path, name: str) -> tuple[Term, Symbolic]:
        return t.TRUE, part(shape.fields[name], (*path, name))

    return part(hosts_shape(action.kinds.declared), ())


def _hosts_at(action: Action, path: Path, is_an_email: bool, unknowns: Unknowns) -> Symbolic:
    """The hosts of the argument at that path.

    The hosts of a list are left open. That can cost a proof, but never gives a false one.
    """
    given: list[Term] = []
    inner: Shape | None = action.input
    for depth, step in enumerate(path, 1):
        if isinstance(inner, Record) and step in inner.optional:
            given.append(unknowns.has((*INPUT, *path[:depth])))
        inner = inner.fields.get(step) if isinstance(inner, Record) else None
    if inner != _TEXT:
        hosts = unknowns.value((*HOSTS, *path), SetOf(_TEXT), stem="host")
        unknowns.preferences.append(t.every(hosts.term, domains.is_a_host))
        return hosts
    text = unknowns.value((*INPUT, *path), _TEXT).term
    host = unknowns.value(("host of", *path), _TEXT, stem="host").term
    has_one = t.both(*given, t.negated(t.equal(text, t.text(""))))
    unknowns.preferences.append(domains.is_a_host(host))
    if is_an_email:
        unknowns.facts.append(t.implies(has_one, t.both(*_is_at(text, host))))
    else:
        start = t.joined(t.text("https://"), host, t.text("/"))
        unknowns.preferences.append(term(Kind.STRING_PREFIX, start, text))
    return Symbolic(SetOf(_TEXT), t.choose(has_one, t.set_of([host]), t.NOTHING))


def _is_at(address: Term, host: Term) -> Iterator[Term]:
    mailbox, at = t.variable((address, "mailbox"), t.STRING), t.text("@")
    yield t.equal(address, t.joined(mailbox, at, host))
    yield from (t.negated(term(Kind.STRING_CONTAINS, part, at)) for part in (mailbox, host))
