"""Whether a path must be absolute or relative, so that it escapes no forbid by being the other.

`hr/pay` may well be `/data/hr/pay`, and only the tool knows. So where the policies deny an absolute
path the argument must be absolute, and each relative path that they deny is denied in any folder.
Where they deny only relative paths, it must be relative.
"""

from collections.abc import Sequence
from functools import partial, reduce

from cedarpy import pst

from relayauth.core.expression import Path, Read
from relayauth.core.parsing import from_pst
from relayauth.core.policies import Policy
from relayauth.policy.cedar.rewriting import rewritten
from relayauth.policy.cedar.shapes import Record, Scalar
from relayauth.policy.spelling.comparisons import ComparedPlace, comparison_of, denying_comparisons
from relayauth.policy.spelling.kinds import Kind
from relayauth.policy.spelling.literals import like
from relayauth.policy.spelling.spellings import Pattern


def anchored(
    path: Path, entity: str | None, arguments: Record, policies: Sequence[Policy]
) -> Kind | None:
    """None if neither is safe, as where a relative path could not be denied in any folder."""
    needs_absolute = any(map(_is_absolute, _denied(path, entity, arguments, policies)))
    needs_relative = any(_needs_relative(path, entity, arguments, policy) for policy in policies)
    if needs_absolute and needs_relative:
        return None
    return "absolute path" if needs_absolute else "relative path" if needs_relative else "path"


def denying_in_any_folder(
    path: Path, entity: str | None, arguments: Record, policies: Sequence[Policy]
) -> list[Policy]:
    """Each test is widened by itself: a twin in another policy may have other conditions."""
    patterns = _denied(path, entity, arguments, policies)
    is_absolute = any(map(_is_absolute, patterns))
    relative = filter(_is_relative, patterns)
    widened = {one for one in relative if is_absolute or _has_a_twin(one, patterns)}
    if not widened or not is_one_text(arguments, path):
        return list(policies)
    argument = Read(("context", "input", *path))

    def widen(policy: Policy, node: pst.Expr) -> pst.Expr:
        match node:
            case pst.BinaryOp("not_eq", left, right):
                wider = widen(policy, equal := pst.BinaryOp("eq", left, right))
                return node if wider is equal else pst.UnaryOp("not", wider)
            case pst.Like(base, _):
                operands = [base]
            case pst.BinaryOp("eq" | "contains", left, right):
                operands = [left, right]
            case _:
                return node
        own = [operand for operand in operands if from_pst(operand) == argument]
        if not own or (test := from_pst(node)) not in policy.denying_tests:
            return node
        comparison = comparison_of(test, arguments)
        denied = sorted(widened.intersection(comparison.patterns if comparison else ()))
        tests = (like(own[0], ("", f"/{first}", *rest)) for first, *rest in denied)
        return reduce(partial(pst.BinaryOp, "or"), tests, node)

    return [rewritten(one, partial(widen, one)) if one.is_served else one for one in policies]


def _needs_relative(path: Path, entity: str | None, arguments: Record, policy: Policy) -> bool:
    """Whether it denies a relative path that it does not itself deny in any folder too."""
    texts = _denied(path, None, arguments, [policy])
    ids = _denied((), entity, arguments, [policy])  # these are never widened
    has_no_twin = (_is_relative(text) and not _has_a_twin(text, texts) for text in texts)
    return any(map(_is_relative, ids)) or any(has_no_twin)


def _denied(
    path: Path, entity: str | None, arguments: Record, policies: Sequence[Policy]
) -> set[Pattern]:
    """An invariant does not count: it is proved of the calls that the served policies take."""
    patterns: set[Pattern] = set()
    for comparison in denying_comparisons((one for one in policies if one.is_served), arguments):
        if ComparedPlace("input", path) in comparison.places:
            patterns.update(comparison.patterns)
        patterns.update((literal.id,) for literal in comparison.entities if literal.type == entity)
    return patterns


def _is_absolute(pattern: Pattern) -> bool:
    return pattern[0].startswith("/") and pattern != ("/", "")  # `/*` denies the anchor as such


def _is_relative(pattern: Pattern) -> bool:
    """Not one that fits either anchor, or that denies a way of writing, as `-*` does."""
    return bool(pattern[0]) and not pattern[0].startswith(("/", "..", "~", "-"))


def _has_a_twin(relative: Pattern, patterns: set[Pattern]) -> bool:
    """Whether the same is denied in any folder."""
    first, *rest = relative
    return not patterns.isdisjoint({("", first, *rest), ("", f"/{first}", *rest)})


def is_one_text(arguments: Record, path: Path) -> bool:
    shape = arguments.fields.get(path[0])
    if path[1:]:
        return isinstance(shape, Record) and is_one_text(shape, path[1:])
    return shape == Scalar("String")
