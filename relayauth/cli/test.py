"""`relayauth test`."""

from pathlib import Path

from relayauth.cli.common import DEFAULT_CONFIG, Config, Json, print_json
from relayauth.errors import RelayAuthError, printable


def test(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    strict: bool = False,
    junit: Path | None = None,
    json: Json = False,
) -> int:
    """Run the cases in the `*.test.yaml` files beside the policies.

    Args:
        strict: Fail too if a policy decides no case.
        junit: Also write the results to this file, as JUnit XML.
    """
    from relayauth.config.text import shown
    from relayauth.examination import load_for_review
    from relayauth.review import trial_report
    from relayauth.review.cases import read_suite
    from relayauth.review.trial import run_suite

    served = load_for_review(config)
    suite = read_suite(served)
    if not suite.cases:
        folder = shown(served.settings.policies)
        raise RelayAuthError(f"there are no cases; write them in {folder}/NAME.test.yaml")
    trial = run_suite(served, suite)
    if junit:
        try:
            junit.parent.mkdir(parents=True, exist_ok=True)
            junit.write_bytes(trial_report.as_junit(trial))
        except OSError as error:
            raise RelayAuthError(f"{junit}: cannot be written: {error.strerror}") from None
    if json:
        print_json(trial_report.as_json(trial))
    else:
        print("\n".join(map(printable, trial_report.as_text(trial))))
    return int(bool(trial.failed or (strict and trial.unexercised)))
