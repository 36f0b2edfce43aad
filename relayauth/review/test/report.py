"""The outcome of `relayauth test` as text, JSON and JUnit XML."""

from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from relayauth.errors import printable
from relayauth.policy.plans.words import counted
from relayauth.review.test.run import SuiteResult


def as_text(outcome: SuiteResult) -> Iterator[str]:
    for result in outcome.failed:
        located = result.located
        yield f"{located.document.file}:{located.line}: FAILED {located.title}"
        yield from (f"  {fault}" for fault in result.faults)
    for policy in outcome.unexercised:
        yield f"not exercised: {policy}"
    failed, exercised = len(outcome.failed), outcome.policies - len(outcome.unexercised)
    yield (
        f"{len(outcome.results) - failed} passed, {failed} failed; "
        f"{exercised} of {counted(outcome.policies, 'policy', 'policies')} exercised"
    )


def as_json(outcome: SuiteResult) -> dict[str, Any]:
    cases = [
        {
            "name": result.located.title,
            "file": result.located.document.file,
            "line": result.located.line,
            "passed": not result.faults,
            "faults": [fault.strip() for fault in result.faults],
        }
        for result in outcome.results
    ]
    return {
        "passed": len(cases) - len(outcome.failed),
        "failed": len(outcome.failed),
        "cases": cases,
        "policies": outcome.policies,
        "unexercised": [policy.as_json() for policy in outcome.unexercised],
    }


def as_junit(outcome: SuiteResult) -> bytes:
    counts = {
        "tests": str(len(outcome.results)),
        "failures": str(len(outcome.failed)),
        "errors": "0",
    }
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", {"name": "relayauth", **counts})
    for result in outcome.results:
        located = result.located
        file = printable(located.document.file)
        place = {"classname": file, "file": file, "line": str(located.line)}
        case = ElementTree.SubElement(suite, "testcase", place, name=printable(located.title))
        if faults := [printable(fault) for fault in result.faults]:
            ElementTree.SubElement(case, "failure", message=faults[0]).text = "\n".join(faults)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)) + b"\n"
