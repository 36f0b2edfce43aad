"""Writes a decision as a reply to the asker, and as a line of the audit log."""

import logging
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import NamedTuple

from relayauth.access.decision import Decision
from relayauth.access.hiding import why_hidden
from relayauth.access.loaded_call import MOST_DOUBTS
from relayauth.audit.fields import Fields
from relayauth.audit.log import Line
from relayauth.config.limits import ID_LENGTH
from relayauth.core.values import Entity
from relayauth.decisions.asker import Asker
from relayauth.decisions.messages import Evaluation, Json, Subject
from relayauth.decisions.subjects import ResolvedSubject, is_user
from relayauth.guard.http.errors import lacking_scopes, spelt_for
from relayauth.policy.operation import Operation

logger = logging.getLogger("relayauth")

_LONGEST_LOGGED_NAME = 128
_AS_CLAIMS = {"Group": "groups", "Role": "roles"}


class EvaluationAnswer(NamedTuple):
    """One AuthZEN question with its decision, and what its subject, action and resource came to."""

    question: Evaluation
    who: ResolvedSubject | None
    decision: Decision
    operation: Operation | None = None
    resource: Entity | None = None


def reply(asker: Asker, answer: EvaluationAnswer) -> Json:
    """Return the JSON reply to one evaluation. A denial says why, and what would change it."""
    decision, who = answer.decision, answer.who
    if decision.allowed:
        return {"decision": True}
    context: Json = {"reason": decision.message}
    if decision.outcome == "hidden":  # as in a call, the same as for one that does not exist
        context["reason"] = (
            f"Unknown action, or not for this subject: {answer.question.action.name}"
        )
    elif decision.outcome == "confirm":
        context = {"reason": "It needs the user's confirmation", "confirmation": True}
    elif decision.outcome == "approval":
        context = {"reason": decision.message or "It needs an approval"}
    elif decision.outcome == "challenge" and who:
        context = _lacking(asker, who, decision.scopes)
    if decision.approvals:
        context["approvals"] = decision.approvals
    return {"decision": False, "context": context | unknown_of(who)}


def _lacking(asker: Asker, who: ResolvedSubject, scopes: tuple[str, ...]) -> Json:
    settings, verified = asker.version.settings, who.request.verified
    if who.has_token and not (refusal := lacking_scopes(settings, verified, scopes)).error:
        return {"reason": refusal.message}  # no token of this client's could have them
    needed = spelt_for(settings, verified, scopes)
    return {"reason": f"Insufficient scope; this needs: {' '.join(needed)}", "scopes": needed}


def unknown_of(who: ResolvedSubject | None) -> Json:
    """Return the part of a reply that names the subject's unknown claims which a policy tests.

    The policies of all actions are counted, since otherwise the reply would show which are hidden.
    """
    if who is None:
        return {}
    principal = who.request.principal
    if not principal.user.unknowns:
        return {}
    tested = principal.engine.tested_unknowns(principal.caller.tenant, principal.user.unknowns)
    names = sorted(_AS_CLAIMS.get(name, name.removeprefix("principal.")) for name in tested)
    return {"unknown": names} if names else {}


def record(asker: Asker, answers: Sequence[EvaluationAnswer]) -> None:
    """Write an audit line for each answer, and log what could not be loaded or evaluated.

    Raises UnavailableError if the lines cannot be written, so that no answer is given which the
    audit log does not have.
    """
    asker.runtime.audit.write([_line(asker, answer) for answer in answers])
    for answer in answers:
        if doubts := answer.decision.evidence.doubts:
            log_doubts(asker, doubts)


def _line(asker: Asker, answer: EvaluationAnswer) -> Line:
    question, decision = answer.question, answer.decision
    is_unknown = decision.outcome == "hidden" and answer.operation is None
    values: Json = {
        "outcome": "unknown" if is_unknown else decision.outcome,
        "tool": question.action.name[:_LONGEST_LOGGED_NAME],
        "resource": str(decision.evidence.resource or answer.resource or "") or None,
    }
    if decision.outcome in ("deny", "rejected"):  # not `invalid`, whose text quotes arguments
        values |= {"reason": decision.message, "detail": decision.detail}
    if decision.outcome == "hidden" and answer.operation and answer.who:
        principal = answer.who.request.principal
        if not principal.sees(action := principal.action(answer.operation)):
            values |= why_hidden(principal, action).as_fields()
    if decision.outcome == "challenge":
        values["needs"] = decision.scopes
    if decision.approvals:
        values["approvals_needed"] = decision.approvals
    if decision.evidence.resource:
        values |= {
            "policies": [policy.id for policy in decision.policies],
            "input": decision.evidence.inputs,
        }
    if decision.evidence.entities:
        values["entities"] = decision.evidence.entities
    if decision.evidence.history:
        values["history"] = decision.evidence.history
    shared = (asker.fields, *about(asker, question.subject, answer.who))
    return asker.runtime.audit.line("decision", shared, values)


def log_doubts(asker: Asker, doubts: Iterable[str]) -> None:
    """Tell the operator, in the server's log, what could not be loaded or evaluated."""
    if text := "; ".join(islice(doubts, MOST_DOUBTS)):
        logger.error("request %s: the worst is assumed: %r", asker.request_id, text)


def about(asker: Asker, subject: Subject, who: ResolvedSubject | None) -> tuple[Fields, ...]:
    """Return the audit fields that identify a subject.

    The id of any type but `user` may be a token, so it is not written.
    """
    if who is None:
        id_ = subject.id[:ID_LENGTH] if is_user(asker, subject.type) else None
        return (Fields({"tenant": asker.tenant, "subject": id_}),)
    principal = who.request.principal
    token = (Fields({"token_id": who.request.verified.token_id}),) if who.has_token else ()
    return principal.audit_identity, principal.audit_claims, *token
