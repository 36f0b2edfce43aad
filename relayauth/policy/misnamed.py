"""Tests with `has` of a name that nothing provides.

Cedar takes any name after `has`, and validates nothing behind one that it does not know. A forbid
with such a test would never apply, and nobody would notice.
"""

from collections.abc import Iterable, Iterator, Set

from relayauth.config.fields import loosely
from relayauth.config.settings import Settings
from relayauth.errors import Finding, did_you_mean
from relayauth.policy.action import CONTEXT_KEYS
from relayauth.policy.expression import Has, Op, Path, Read
from relayauth.policy.operation import Operation
from relayauth.policy.shapes import record_lacking
from relayauth.policy.sources import Policy

_INPUT = ("context", "input")


def undeclared_attributes(settings: Settings, policy: Policy) -> Iterator[Finding]:
    principal = settings.principal
    own = {"tenant", "subject", "client", *principal.attributes, *principal.entitlements}
    of_rows = {name for entity in settings.entities.values() for name in entity.attributes}
    for test in policy.denying_tests:
        match test:
            case Has(("principal", name)) if name not in own:
                where, hint = "principal.attributes", did_you_mean(name, own)
            case Has(("resource", name)) if settings.entities and name not in of_rows | own:
                where, hint = "the entity's attributes", did_you_mean(name, of_rows)
            case Has(("principal", held, name)) if (
                one := principal.entitlements.get(held)
            ) and name not in one.permissions:
                where = f"principal.entitlements.{held}"
                hint = did_you_mean(name, one.permissions)
            case Has(("context", name)) if name not in CONTEXT_KEYS:
                text = f'the context has no "{name}", so this test never holds'
                yield policy.finding(text + did_you_mean(name, CONTEXT_KEYS), near=name)
                continue
            case _:
                continue
        text = f'"{name}" is never loaded, so this test never holds; declare it under {where}'
        yield policy.finding(text + hint, near=name)


def unmapped_claims(settings: Settings, policies: Iterable[Policy]) -> Iterator[Finding]:
    """Only a warning: a tenant may have no such claim. A token that has one is held to it."""
    denying: dict[tuple[str, str | None], Policy] = {}
    for policy in policies:
        for test in policy.denying_tests:
            # An attribute is tested with `has`; an entitlement is an operand of the test.
            read = (
                [one for one in test.args if isinstance(one, Read)] if isinstance(test, Op) else []
            )
            paths = (
                [test.path] if isinstance(test, Has) else [one.path for one in read if one.path[2:]]
            )
            for path in paths:
                if path[0] == "principal":
                    denying.setdefault((path[1], policy.tenant), policy)
    for (name, only_for), policy in denying.items():
        for section in ("attributes", "entitlements"):
            for tenant, one in settings.tenants.items():
                is_unmapped = name not in getattr(one.claims, section)
                is_declared = name in getattr(settings.principal, section)
                if is_declared and is_unmapped and only_for in (None, tenant):
                    text = f'tenant "{tenant}" maps no claim to "{name}", which {policy.id} tests'
                    yield settings.finding(("tenants", tenant, "claims"), text, warning=True)


def tests_for_arguments(policy: Policy) -> list[Has]:
    tests = (test for test in policy.denying_tests if isinstance(test, Has))
    return [test for test in tests if test.path[:2] == _INPUT and test.path[2:]]


def arguments_tested(policies: Iterable[Policy]) -> set[Path]:
    return {test.path for policy in policies for test in tests_for_arguments(policy)}


def misnamed_arguments(
    policy: Policy, operation: Operation, tested: Set[Path]
) -> Iterator[Finding]:
    """`tested` is what any policy tests against the caller. A name among those is not missed."""
    for test in tests_for_arguments(policy):
        if (record := record_lacking(operation.input, test.path[2:])) is None:
            continue
        *above, name = test.path
        tested = tested | policy.tested_with_has
        untested = [one for one in record.fields if (*above, one) not in tested]
        hint = did_you_mean(
            name, [one for one in untested if loosely(one) == loosely(name)], cutoff=0
        )
        if not hint and policy.actions == frozenset({operation.action}):
            hint = did_you_mean(name, untested, cutoff=0.75)
        if hint:
            text = f'{operation.action} has no argument "{name}", so this test never holds'
            yield policy.finding(text + hint, near=name)
