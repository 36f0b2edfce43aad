"""The answer to `relayauth access --tool` as text."""

import json
from collections.abc import Iterator

from relayauth.policy.plans.words import counted, listed
from relayauth.review.access.who_can.report import Json

_HEADINGS = {"yes": "Can", "cannot tell": "Cannot tell", "no": "Cannot"}


def who_can_in_lines(report: Json) -> Iterator[str]:
    for number, answer in enumerate(report["tenants"]):
        if number:
            yield ""
        yield from _of_a_tenant(report, answer)
    for note in report["notes"]:
        yield from ("", note)


def _of_a_tenant(report: Json, answer: Json) -> Iterator[str]:
    on = f" on {report['resource']}" if report["resource"] else ""
    yield f"Who can use {report['tool']}{on}, in tenant {answer['tenant']}"
    if answer["attributes"]:
        yield f"Its source has: {json.dumps(answer['attributes'], ensure_ascii=False, default=str)}"
    for step, rules in answer["rules"].items():
        yield from ("", "The call" if step == "call" else f"Seeing {step}")
        if not any(rule["effect"] == "permit" for rule in rules):
            yield "  No policy permits it."
        for rule in rules:
            effect = "Allowed" if rule["effect"] == "permit" else "Forbidden"
            yield f"  {effect} {rule['words']}  [{rule['id']}]"
            yield from (f"      {sentence}" for sentence in rule["histories"])
        if step == "call":
            yield from (f"  {gate}" for gate in answer["gates"])
    for verdict, heading in _HEADINGS.items():
        people = [person for person in answer["people"] if person["can"] == verdict]
        if people or verdict == "yes":
            yield from ("", f"{heading}: {counted(len(people), 'person', 'people')}")
        for person in people:
            yield from _of_a_person(person)
    if answer["notes"]:
        yield from ("", *answer["notes"])


def _of_a_person(person: Json) -> Iterator[str]:
    label = f"{person['name']} ({person['subject']})" if person["name"] else person["subject"]
    said = person["why"] or "; ".join(_limits(person["steps"]))
    if person["would_take"]:
        said += f"; it would take {listed(person['would_take'])}"
    yield f"  {label}: {said}" if said else f"  {label}"
    yield f"      {'; '.join(_claims(person))}"
    if person["last_token"]:
        yield f"      their last token would not do, since {person['last_token']}"


def _limits(steps: Json) -> Iterator[str]:
    for name, step in steps.items():
        limits = ", ".join(step["limits"])
        if name == "call":
            yield from filter(None, [limits])
        elif step["can"] == "yes":
            yield f"sees {name} {limits}".strip()
        else:
            yield f"does not see {name}" if step["can"] == "no" else f"cannot tell of {name}"


def _claims(person: Json) -> Iterator[str]:
    for part in ("roles", "groups"):
        if person[part]:
            yield f"{part if person[part][1:] else part[:-1]} {listed(person[part], 'and')}"
    in_the_log = f"as last seen in the log, {person['claims_seen']}"
    if person["from_source"] and person["from_log"]:
        yield f"{listed(person['from_source'], 'and')} from the tenant's source"
        yield f"{listed(person['from_log'], 'and')} {in_the_log}"
    elif person["from_source"]:
        yield "from the tenant's source"
    elif person["from_log"]:
        yield in_the_log
    if person["unknown"]:
        yield f"{listed(person['unknown'], 'and')} not known"
    if not person["from_log"]:
        seen = person["last_seen"]
        yield f"last seen in the log {seen}" if seen else "not seen in the log"
    if person["note"]:
        yield person["note"]
