"""What must never be allowed. It holds if adding it as a forbid would deny nothing more."""

import re
from dataclasses import replace

from relayauth.config.document import Document, Key
from relayauth.core.policies import Policy
from relayauth.errors import ConfigError, Finding
from relayauth.policy.cedar.files import parse_policies
from relayauth.policy.cedar.schema import row_types
from relayauth.policy.engine import Engine
from relayauth.policy.operation import Operation
from relayauth.review.check.reach import Reach, unguarded_fields
from relayauth.review.diff.compare import compare
from relayauth.review.diff.report import facts_of, title_of
from relayauth.review.project import Project

_ID = "the invariant"
_FORM = "write one scope and its conditions, as in (principal, action, resource) when { ... }"


def as_forbid(project: Project, text: str, document: Document, key: Key) -> Policy:
    """Parse an invariant into a forbid. Raises ConfigError.

    The invariant gets every check that a policy does, or it could hold by a slip.
    """
    whole = f"forbid {text}" if re.match(r"(\s|//.*\n)*\(", text) else text
    first, *more = [*parse_policies(f"{whole.rstrip().removesuffix(';')}\n;", "", "")]
    faults = [f"{first.message}; {_FORM}"] if isinstance(first, Finding) else []
    if isinstance(first, Policy) and not first.permits and not more:
        line = document.finding(key, "").line
        forbid = replace(first, id=_ID, file=document.file, line=line, is_served=False)
        findings = _serving(project, forbid).engine.findings
        if not (
            faults := [finding.message for finding in findings if finding.file == document.file]
        ):
            return forbid
    raise ConfigError(document.finding(key, fault) for fault in faults or [_FORM])


def _serving(project: Project, *policies: Policy) -> Project:
    engine = project.engine
    served = replace(engine.policies, policies=policies, findings=())
    other = Engine(engine.settings, served, engine.operations, engine.server.id)
    return replace(project, engine=other)


def _new_fault(project: Project, changed: Project, operation: Operation) -> str | None:
    """Why the changed project denies some tenant every call, where the project does not."""
    before, after = project.engine.actions(operation), changed.engine.actions(operation)
    tenants = (name for name in project.settings.tenants if not before.of(name).fault)
    return next(filter(None, (after.of(name).fault for name in tenants)), None)


def faults_of(project: Project, forbid: Policy, seconds: float) -> list[str]:
    """Why an invariant does not hold or cannot be proved, as lines.

    It is proved if there are none.
    """
    alone = _serving(project, forbid)
    for variant in project.variants.values():  # it would be denied whole, and so not be compared
        if fault := _new_fault(project, alone, variant):
            return [f"it does not fit a duplicate of {variant.action}: {fault}"]
    if shown := list(unguarded_fields(alone, forbid)):
        return shown
    if not Reach(alone).can_apply(forbid):
        return ["no valid request meets its conditions, so it would hold whatever the policies say"]
    stricter = _serving(project, *project.engine.policies.policies, forbid)
    for variant in project.variants.values():
        if fault := _new_fault(project, stricter, variant):
            return [f"undecided: it does not fit the policies of {variant.action}: {fault}"]
    difference = compare(project, stricter, seconds=seconds, cause=_ID)
    faults = [f"undecided: {why}" for why in difference.unfinished]
    validated = (None, *row_types(project.settings))
    for change in difference.changes:
        if change.request.entity not in validated and change.after.message:
            continue  # it reads an attribute that this type lacks, so it is about other types
        faults.append(f"broken by {title_of(change)}")
        faults += (f"  {label:<8}{text}" for label, text in facts_of(change, ["gets"]))
        if change.after.detail:
            faults.append(f"  note    the invariant fails: {change.after.detail}")
    return faults
