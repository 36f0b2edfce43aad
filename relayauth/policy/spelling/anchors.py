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
    """The kind of a path argument: absolute, relative, or either, as the policies need it.

    The result is None if neither is safe, as where a relative path could not be denied in any
    folder.
    """
    needs_absolute = any(map(_is_absolute, _denied(path, entity, arguments, policies)))
    needs_relative = any(_needs_relative(path, entity, arguments, policy) for policy in policies)
    if needs_absolute and needs_relative:
        return None
    return "absolute path" if needs_absolute else "relative path" if needs_relative else "path"


def denying_in_any_folder(
    path: Path, entity: str | None, arguments: Record, policies: Sequence[Policy]
) -> list[Policy]:
    """The policies with the relative paths that they deny widened to any folder, where needed.

    Each test is widened by itself, since another policy that denies the same path in any folder may
    have other conditions.
    """
    patterns = _denied(path, entity, arguments, policies)
    is_absolute = any(map(_is_absolute, patterns))
    relative = filter(_is_relative, patterns)
    widened = {
        pattern
        for pattern in relative
        if is_absolute or _is_denied_in_any_folder(pattern, patterns)
    }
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

    return [
        rewritten(policy, partial(widen, policy)) if policy.is_served else policy
        for policy in policies
    ]


def _needs_relative(path: Path, entity: str | None, arguments: Record, policy: Policy) -> bool:
    """Whether the policy denies a relative path that it does not itself deny in any folder too."""
    texts = _denied(path, None, arguments, [policy])
    ids = _denied((), entity, arguments, [policy])  # these are never widened
    only_as_written = (
        _is_relative(text) and not _is_denied_in_any_folder(text, texts) for text in texts
    )
    return any(map(_is_relative, ids)) or any(only_as_written)


def _denied(
    path: Path, entity: str | None, arguments: Record, policies: Sequence[Policy]
) -> set[Pattern]:
    """The patterns that the policies deny for this argument, or as ids of this entity type.

    An invariant does not count: it is proved of the calls that the served policies take.
    """
    patterns: set[Pattern] = set()
    for comparison in denying_comparisons(
        (policy for policy in policies if policy.is_served), arguments
    ):
        if ComparedPlace("input", path) in comparison.places:
            patterns.update(comparison.patterns)
        patterns.update((literal.id,) for literal in comparison.entities if literal.type == entity)
    return patterns


def _is_absolute(pattern: Pattern) -> bool:
    return pattern[0].startswith("/") and pattern != ("/", "")  # `/*` denies the anchor as such


def _is_relative(pattern: Pattern) -> bool:
    """Whether the pattern is for relative paths only.

    One that fits either anchor is not, and nor is one that denies a way of writing, as `-*` does.
    """
    return bool(pattern[0]) and not pattern[0].startswith(("/", "..", "~", "-"))


def _is_denied_in_any_folder(relative: Pattern, patterns: set[Pattern]) -> bool:
    """Whether one of the patterns denies the same as this relative one, in any folder."""
    first, *rest = relative
    return not patterns.isdisjoint({("", first, *rest), ("", f"/{first}", *rest)})


def is_one_text(arguments: Record, path: Path) -> bool:
    shape = arguments.fields.get(path[0])
    if path[1:]:
        return isinstance(shape, Record) and is_one_text(shape, path[1:])
    return shape == Scalar("String")
