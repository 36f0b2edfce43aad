"""`relayauth explain`."""

import sys
from json import loads
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relayauth.cli.common import (
    DEFAULT_CONFIG,
    Config,
    Json,
    collecting_seldom,
    print_json,
    print_lines,
)
from relayauth.errors import RelayAuthError, did_you_mean, printable

if TYPE_CHECKING:
    from relayauth.review.explain.report import Report


@collecting_seldom()
def explain(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    caller: str | None = None,
    claims: Path | None = None,
    tenant: str | None = None,
    call: str | None = None,
    arguments: str | None = None,
    entities: Path | None = None,
    history: str | None = None,
    confirmed: bool = False,
    approvals: int = 0,
    requester: str | None = None,
    at: str | None = None,
    matrix: bool = False,
    request_id: str | None = None,
    subject: str | None = None,
    file: list[Path] | None = None,
    json: Json = False,
) -> int:
    """Say what a caller may do, or why one call is or was answered as it is.

    Args:
        caller: One of the callers in the `*.test.yaml` files.
        claims: Instead, a JSON or YAML file of a provider's claims.
        tenant: Whose claims they are, if their `iss` does not say. With --subject: only this
            tenant's people.
        call: A tool, a declared action, `prompt:NAME`, `resource:NAME` or `approve:TOOL`.
        arguments: The call's arguments, as a JSON object.
        entities: A JSON or YAML file with the rows of each type that has a source or is described.
        history: The values that policies read from `context.history`, as a JSON object.
        confirmed: As if the person had confirmed the call.
        approvals: As if so many other people had approved the call.
        requester: For `approve:TOOL`: the subject whose call it is. Default: someone else.
        at: The time of the call, as 2030-01-31T09:00:00Z. Default: now. With --subject: the
            minute to look in, as 14:02, 2030-01-31T14:02+01:00 or 15m. With no offset, it is UTC.
        matrix: Every named caller by every tool.
        request_id: Tell a request that the audit log has, and what it would have taken.
        subject: With --at: tell the requests of this subject or name that were refused or failed.
        file: With --request-id or --subject: read this log instead of the configured one. It may
            be repeated.
    """
    described = (caller, claims, call, arguments, entities, history, requester)
    describes_a_call = any(described) or confirmed or approvals or matrix
    if subject is not None:
        if describes_a_call or request_id is not None:
            raise RelayAuthError(
                "--subject takes all else from the log; add only --at, --tenant and --file"
            )
        return _shown(_of_a_minute(config, subject, tenant, at, file or []), json)
    if request_id is not None:
        if describes_a_call or tenant or at:
            raise RelayAuthError("--request-id takes all else from the log; add only --file")
        return _shown(_of_a_request(config, request_id.strip(), file or []), json)
    if file:
        raise RelayAuthError("--file goes with --request-id or --subject")
    if [caller is not None, claims is not None, matrix].count(True) != 1:
        raise RelayAuthError(
            "give one of --caller NAME, --claims FILE, --matrix, --request-id ID and --subject NAME"
        )
    if (matrix and call) or (not call and (arguments or history or confirmed or at)):
        raise RelayAuthError(
            "--arguments, --history, --confirmed and --at need --call, and that a caller"
        )
    if approvals < 0 or (not call and (approvals or requester)):
        raise RelayAuthError("--approvals takes a count; it and --requester need --call")
    if tenant and not claims:
        raise RelayAuthError("--tenant goes with --claims or --subject")
    values = _json_object("--arguments", arguments or "{}")
    remembered = _json_object("--history", history or "{}")

    from relayauth.core.values import UnfitError
    from relayauth.loading.offline import load_for_review
    from relayauth.review.callers import caller_in_file, moment
    from relayauth.review.entities import entities_in_file
    from relayauth.review.explain import report as explained
    from relayauth.review.test.cases import read_suite

    try:
        if at:
            moment(at)
    except ValueError as error:
        raise RelayAuthError(f"--at: {error}") from None
    project = load_for_review(config)
    if (approvals or requester) and not project.settings.approvals:
        raise RelayAuthError(
            "--approvals and --requester need an `approvals` section in the config"
        )
    if claims:
        chosen = [caller_in_file(project.settings, claims, tenant)]
    elif not (known := read_suite(project).callers):
        raise RelayAuthError("no *.test.yaml beside the policies names a caller; use --claims FILE")
    elif caller is not None and caller not in known:
        hint = did_you_mean(caller, known) or f"; there are {', '.join(known)}"
        raise RelayAuthError(f'there is no caller "{caller}"{hint}')
    else:
        chosen = [known[caller]] if caller else list(known.values())
    given = entities_in_file(project.settings, entities) if entities else {}
    if matrix:
        report = explained.matrix(project, chosen, given)
    elif call:
        try:
            recalled = project.recalled(remembered)
        except UnfitError as error:
            raise RelayAuthError(f"--history: {error}") from None
        report = explained.of_call(
            project,
            chosen[0],
            call,
            values,
            given,
            confirmed=confirmed,
            at=at,
            history=recalled,
            approvals=approvals,
            requester=requester,
        )
    else:
        report = explained.of_caller(project, chosen[0], given)
    return _shown(report, json)


def _of_a_request(config: Path, request_id: str, files: list[Path]) -> "Report":
    from relayauth.audit.files import logs_to_read
    from relayauth.audit.reading import read_events
    from relayauth.config.text import shown
    from relayauth.loading.offline import load_for_review
    from relayauth.review.explain.recorded_request import of_requests, requests_with_the_id

    if not request_id:
        raise RelayAuthError("--request-id is empty; is a shell variable unset?")
    project = load_for_review(config)
    logs = logs_to_read(project.settings.audit, files)
    if not (requests := requests_with_the_id(read_events(logs, []), request_id)):
        raise RelayAuthError(
            f'no line of {", ".join(map(shown, logs))} is of the request "{request_id}"; '
            "`relayauth audit --subject NAME` lists a person's requests"
        )
    return of_requests(project, requests)


def _of_a_minute(
    config: Path, subject: str, tenant: str | None, at: str | None, files: list[Path]
) -> "Report":
    """Find who is meant by `subject`, and explain what was refused them in the minute of `at`."""
    from relayauth.audit.files import logs_to_read
    from relayauth.audit.people import PersonSearch
    from relayauth.audit.period import Period
    from relayauth.audit.reading import Skipped, read_headings
    from relayauth.loading.offline import load_for_review
    from relayauth.review.explain.recorded_minute import of_a_minute

    if "" in (subject, tenant, at):
        raise RelayAuthError("an option is empty; is a shell variable unset?")
    if at is None:
        raise RelayAuthError("--subject needs --at, such as --at 14:02 or --at 2030-01-31T14:02")
    minute, project = Period.minute_at(at), load_for_review(config)
    logs = logs_to_read(project.settings.audit, files)
    for log in logs:
        if log.exists() and not log.is_file():
            raise RelayAuthError(
                f"{log} is not a regular file, and --subject reads it several times"
            )
    person = PersonSearch(subject, tenant)
    person.look_through(read_headings(logs, Skipped()))
    if not (person.is_a_subject or person.named):
        raise RelayAuthError("; ".join(person.notes()))
    report = of_a_minute(project, logs, person, minute)
    for note in person.notes():
        print(printable(note), file=sys.stderr)
    return report


def _shown(report: "Report", json: bool) -> int:
    if json:
        print_json(report.data)
    else:
        print_lines(report.lines)
    return int(report.refused)


def _json_object(flag: str, text: str) -> dict[str, Any]:
    try:
        if isinstance(value := loads(text), dict):
            return value
        why = "it is not an object"
    except (ValueError, RecursionError) as error:
        why = str(error)
    raise RelayAuthError(f"""{flag} takes JSON such as '{{"port": 22}}': {why}""")
