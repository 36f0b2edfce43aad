"""The outcome of `relayauth test` as text, JSON and JUnit XML."""

from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from relayauth.errors import printable
from relayauth.review.answers import cited, policy_as_json
from relayauth.review.trial import Trial
from relayauth.review.words import counted


def as_text(trial: Trial) -> Iterator[str]:
    for result in trial.failed:
        located = result.located
        yield f"{located.document.file}:{located.line}: FAILED {located.title}"
        yield from (f"  {fault}" for fault in result.faults)
    for policy in trial.unexercised:
        yield f"not exercised: {cited(policy)}"
    failed, exercised = len(trial.failed), trial.policies - len(trial.unexercised)
    yield (
        f"{len(trial.results) - failed} passed, {failed} failed; "
        f"{exercised} of {counted(trial.policies, 'policy', 'policies')} exercised"
    )


def as_json(trial: Trial) -> dict[str, Any]:
    cases = [
        {
            "name": result.located.title,
            "file": result.located.document.file,
            "line": result.located.line,
            "passed": not result.faults,
            "faults": [fault.strip() for fault in result.faults],
        }
        for result in trial.results
    ]
    return {
        "passed": len(cases) - len(trial.failed),
        "failed": len(trial.failed),
        "cases": cases,
        "policies": trial.policies,
        "unexercised": [policy_as_json(policy) for policy in trial.unexercised],
    }


def as_junit(trial: Trial) -> bytes:
    counts = {"tests": str(len(trial.results)), "failures": str(len(trial.failed)), "errors": "0"}
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", {"name": "relayauth", **counts})
    for result in trial.results:
        located = result.located
        file = printable(located.document.file)
        place = {"classname": file, "file": file, "line": str(located.line)}
        case = ElementTree.SubElement(suite, "testcase", place, name=printable(located.title))
        if faults := [printable(fault) for fault in result.faults]:
            ElementTree.SubElement(case, "failure", message=faults[0]).text = "\n".join(faults)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)) + b"\n"
