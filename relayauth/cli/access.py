"""`relayauth access`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from relayauth.cli.common import DEFAULT_CONFIG, Config, Json, print_json, print_lines
from relayauth.errors import RelayAuthError

if TYPE_CHECKING:
    from relayauth.audit.period import Period
    from relayauth.review.project import Project


def access(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    tool: str | None = None,
    resource: str | None = None,
    unused: bool = False,
    tenant: str | None = None,
    since: str | None = None,
    until: str | None = None,
    file: list[Path] | None = None,
    html: Path | None = None,
    json: Json = False,
) -> int:
    """Say who can use a tool, or what people hold and never use.

    Args:
        tool: Who can use this tool, declared action, `prompt:NAME`, `resource:NAME` or
            `approve:TOOL`.
        resource: With --tool: on the resource or row that has this id.
        unused: The roles, groups, entitlements, scopes and policies that nothing needed.
        tenant: Only this tenant. Default: all.
        since: Read the log from here: a duration such as 30d, or an ISO 8601 time.
        until: Read the log up to here, in the same form.
        file: Read this log instead of the configured one and its rotated files. It can be repeated.
        html: With --unused: write the report to this file, as one page.
    """
    if "" in (tool, resource, tenant, since, until):
        raise RelayAuthError("an option is empty; is a shell variable unset?")
    if (tool is not None) == unused:
        raise RelayAuthError("give one of --tool NAME and --unused")
    if resource and not tool:
        raise RelayAuthError("--resource goes with --tool")
    if html and not unused:
        raise RelayAuthError("--html goes with --unused")
    if html and not html.parent.is_dir():
        raise RelayAuthError(f"--html: there is no folder {html.parent}")

    import asyncio

    from relayauth.audit.period import Period
    from relayauth.identity.operator import tenant_named
    from relayauth.loading.offline import load_for_review
    from relayauth.review.access.unused.text import unused_in_lines
    from relayauth.review.access.who_can.text import who_can_in_lines

    period, project = Period.of(since, until), load_for_review(config)
    tenants = [tenant_named(project.settings, tenant)] if tenant else list(project.settings.tenants)
    if tool:
        report = asyncio.run(_who_can(project, tool, resource, tenants, period, file or []))
    else:
        report = asyncio.run(_unused(project, tenants, period, file or []))
    if html:
        _write_page(html, report)
    if json:
        print_json(report)
    elif html:
        print_lines([f"Wrote {html}"])
    else:
        print_lines(who_can_in_lines(report) if tool else unused_in_lines(report))
    return 0


async def _who_can(
    project: "Project",
    tool: str,
    resource: str | None,
    tenants: list[str],
    period: "Period",
    files: list[Path],
) -> dict[str, Any]:
    """Read the log and the sources, and return the report for `--tool`.

    If the configured log is missing, the report has a note and still gives the rules.
    """
    from relayauth.audit.files import logs_to_read
    from relayauth.loading.directory import open_directory
    from relayauth.review.access.people import sightings_in
    from relayauth.review.access.who_can.report import resource_named, who_can

    if tool not in project.actions:
        raise RelayAuthError(project.lacks(tool))
    entity = resource_named(project, tool, resource) if resource else None
    notes = []
    try:
        logs = logs_to_read(project.settings.audit, files)
    except RelayAuthError as error:
        logs, notes = [], [f"No audit log was read: {error}"]
    sightings, unreadable = sightings_in(logs, period)
    if unreadable:
        notes.append(f"Lines of the log that could not be read: {unreadable:,}")
    async with open_directory(project.engine) as directory:
        report = await who_can(project, tool, entity, tenants, sightings, directory)
    return report | {"notes": notes}


async def _unused(
    project: "Project", tenants: list[str], period: "Period", files: list[Path]
) -> dict[str, Any]:
    from relayauth.audit.files import logs_to_read
    from relayauth.loading.directory import open_directory
    from relayauth.review.access.unused.report import what_is_unused

    logs = logs_to_read(project.settings.audit, files)
    for log in logs:
        if log.exists() and not log.is_file():
            raise RelayAuthError(
                f"{log} is not a regular file, and --unused reads it several times"
            )
    try:
        async with open_directory(project.engine) as directory:
            return await what_is_unused(project, logs, period, tenants, directory, _show_progress)
    finally:
        if sys.stderr.isatty():
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _show_progress(reading: int, lines: int) -> None:
    if sys.stderr.isatty():
        doing = "Deciding again" if reading == 1 else "Checking what is kept"
        print(f"\r\x1b[K{doing}: {lines:,} lines", end="", file=sys.stderr, flush=True)


def _write_page(path: Path, report: dict[str, Any]) -> None:
    """Write the report as an HTML file that, like the log, only its owner can read."""
    from relayauth.review.access.unused.page import unused_as_html

    page = unused_as_html(report)
    try:
        path.touch(mode=0o600)
        if path.is_file():  # it may have been there already, with another mode
            path.chmod(0o600)
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise RelayAuthError(f"--html: {path} cannot be written: {error.strerror}") from None
