"""`relayauth test`."""

from pathlib import Path
from typing import Literal

from relayauth.cli.common import (
    DEFAULT_CONFIG,
    SECONDS,
    Config,
    Json,
    Seconds,
    collecting_seldom,
    print_json,
    print_lines,
)
from relayauth.errors import RelayAuthError


@collecting_seldom()
def test(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    strict: bool = False,
    junit: Path | None = None,
    format: Literal["text", "github"] = "text",
    timeout: Seconds = SECONDS,
    json: Json = False,
) -> int:
    """Run the cases and prove the invariants in the `*.test.yaml` files beside the policies.

    Args:
        strict: Fail too if a policy decides no case.
        junit: Also write the results to this file, as JUnit XML.
        format: `github` also annotates a pull request.
        timeout: The seconds that the solver has for each question.
    """
    from relayauth.config.text import shown
    from relayauth.loading.offline import load_for_review
    from relayauth.review.test.cases import read_suite
    from relayauth.review.test.run import as_github, as_json, as_junit, as_text, run_suite

    project = load_for_review(config)
    suite = read_suite(project)
    if not (suite.cases or suite.invariants):
        folder = shown(project.settings.policies)
        raise RelayAuthError(f"there are no cases; write them in {folder}/NAME.test.yaml")
    outcome = run_suite(project, suite, timeout)
    if junit:
        try:
            junit.parent.mkdir(parents=True, exist_ok=True)
            junit.write_bytes(as_junit(outcome))
        except OSError as error:
            raise RelayAuthError(f"{junit}: cannot be written: {error.strerror}") from None
    if json:
        print_json(as_json(outcome))
    else:
        annotations = as_github(outcome, strict=strict) if format == "github" else ()
        print_lines([*annotations, *as_text(outcome)])
    return int(bool(outcome.failed or (strict and outcome.unexercised)))
