"""`relayauth check`."""

import sys
from typing import Literal

from relayauth.cli.common import (
    DEFAULT_CONFIG,
    Config,
    Json,
    collecting_seldom,
    print_json,
    print_lines,
)
from relayauth.errors import printable


@collecting_seldom()
def check(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    fix: bool = False,
    strict: bool = False,
    format: Literal["text", "github"] = "text",
    json: Json = False,
) -> int:
    """Validate the config, the tenants and the policies. Contacts no provider or upstream.

    Args:
        fix: Format the policy files and rewrite a stale schema.cedarschema.
        strict: Fail on warnings too.
        format: `github` annotates a pull request.
    """
    import asyncio

    from relayauth.loading.offline import examine
    from relayauth.review.check.findings import check as run

    report = run(*asyncio.run(examine(config)))
    if fix and report.mends:
        for mend in report.mends:
            mend.apply()
            print(f"rewrote {printable(mend.finding.file)}", file=sys.stderr)
        report = run(*asyncio.run(examine(config)))  # the lines have moved
    if json:
        print_json(report.as_json())
    else:
        findings = report.as_github() if format == "github" else report.findings
        print_lines([*findings, report.summary])
        if report.unset_variables and not report.errors:
            names = ", ".join(report.unset_variables)
            print(f"These variables are not set, and were not checked: {names}", file=sys.stderr)
    return 2 if report.errors else int(strict and bool(report.findings))
