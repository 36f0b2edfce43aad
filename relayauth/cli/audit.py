"""`relayauth audit`."""

import json as json_module
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from relayauth.cli.common import DEFAULT_CONFIG, Config, Json, print_json
from relayauth.errors import RelayAuthError, printable


def audit(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    file: Path | None = None,
    tenant: str | None = None,
    subject: str | None = None,
    client: str | None = None,
    tool: str | None = None,
    event: str | None = None,
    outcome: str | None = None,
    request_id: str | None = None,
    since: str | None = None,
    summary: bool = False,
    json: Json = False,
) -> int:
    """Filter or summarise the audit log.

    Args:
        file: Read this log instead of the configured one.
        tenant: Only this tenant's events.
        subject: Only this subject's.
        client: Only this client's.
        tool: Only those of this tool.
        event: Only this kind, such as call, result or verification.
        outcome: Only this outcome, such as allow, deny or challenge.
        request_id: Only those of this request.
        since: A duration such as 15m, or an ISO 8601 time.
        summary: Print counts instead of events.
    """
    from relayauth.audit.reading import read_events, select, summarise
    from relayauth.config.load import load_sound_settings

    path = file or load_sound_settings(config, offline=True).audit
    if path is None:
        raise RelayAuthError("the audit log goes to standard error; name a copy of it with --file")
    filters = {
        "tenant": tenant,
        "subject": subject,
        "client": client,
        "tool": tool,
        "event": event,
        "outcome": outcome,
        "request_id": request_id,
    }
    wanted, skipped = {k: v for k, v in filters.items() if v is not None}, list[int]()
    events = select(read_events([path], skipped), wanted, _moment(since) if since else None)
    if not summary:
        one = None
        for one in events:
            print(json_module.dumps(one) if json else _line(one))
        if one is None:
            print(
                "no event matches; --summary shows the events and outcomes that there are",
                file=sys.stderr,
            )
    elif json:
        print_json(summarise(events))
    else:
        for section, counts in summarise(events).items():
            print(section.replace("_", " ") + ("" if counts else ": none"))
            for name, number in counts.items():
                print(f"{number:>9}  {printable(name)}")
    if skipped:
        print(
            f"{len(skipped)} line(s) are not audit events, first line {skipped[0]}", file=sys.stderr
        )
    return 0


def _moment(text: str) -> datetime:
    from relayauth.config.fields import seconds

    try:
        if "-" in text:
            moment = datetime.fromisoformat(text)
            return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
        return datetime.now(UTC) - timedelta(seconds=seconds(text))
    except (ValueError, OverflowError):
        raise RelayAuthError(
            f'--since "{text}" is neither a duration nor an ISO 8601 time'
        ) from None


def _line(event: dict[str, Any]) -> str:
    who = "/".join(str(event[key]) for key in ("tenant", "subject") if event.get(key)) or "-"
    parts = [event["time"], f"{event['event']!s:<12}", f"{event.get('outcome')!s:<9}", who]
    parts += [event.get(key) for key in ("tool", "method", "reason", "detail")]
    if event.get("policies"):
        parts.append(f"[{', '.join(map(str, event['policies']))}]")
    if "rows_kept" in event:
        parts.append(f"{event['rows_kept']} rows kept, {event.get('rows_dropped')} dropped")
    return printable("  ".join(str(part) for part in parts if part))
