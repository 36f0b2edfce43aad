"""`relayauth diff`."""

import sys
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Literal, TypeVar

from relayauth.cli.common import (
    DEFAULT_CONFIG,
    SECONDS,
    Json,
    Seconds,
    collecting_seldom,
    print_json,
    print_lines,
)
from relayauth.cli.progress import ReadingProgress

T = TypeVar("T")


@collecting_seldom()
def diff(
    old: str,
    new: Path = DEFAULT_CONFIG,
    /,
    *,
    audit: list[Path] | None = None,
    format: Literal["text", "markdown"] = "text",
    timeout: Seconds = SECONDS,
    json: Json = False,
) -> int:
    """Show who gains and who loses what, or prove that nobody does. Imports both servers.

    Args:
        old: A configuration file, or a git revision of NEW.
        new: A configuration file.
        audit: Also decide the calls in this audit log again, on both sides. It may be gzipped,
            and the flag may be repeated.
        format: `markdown` suits a pull request.
        timeout: The seconds that the solver has for each question.
    """
    from relayauth.audit.files import logs_to_read
    from relayauth.loading.offline import load_for_review
    from relayauth.review.diff import report as diff_report
    from relayauth.review.diff.compare import compare
    from relayauth.review.diff.replay import replay
    from relayauth.review.diff.revision import at_revision, shared_code

    is_file = Path(old).is_file() or old.endswith((".yaml", ".yml"))
    after = load_for_review(new)
    shared = list(shared_code(new, Path(old))) if is_file else []
    with nullcontext((Path(old), None)) if is_file else at_revision(old, new) as (path, borrowed):
        before = load_for_review(path)
        difference = compare(before, after, seconds=timeout, progress=_with_progress)
        shared += borrowed(before.settings) if borrowed else shared_code(path, new)
        difference.unfinished += dict.fromkeys(shared)
        if after.settings.upstreams:
            from relayauth.gateway.changes import between_snapshots

            for name, changes in between_snapshots(before.settings, after.settings).items():
                difference.snapshots[name] = list(changes.lines())
                if after.settings.upstreams[name].pin:  # renewing it lets the new text through
                    difference.settings.append(f"upstreams.{name}.snapshot")
        recorded = None
        if audit:
            logs = logs_to_read(None, audit)
            with ReadingProgress(logs, "Replaying") as progress:
                recorded = replay(before, after, logs, progress)
    if json:
        print_json(diff_report.as_json(difference, recorded))
    else:
        lines = diff_report.as_markdown if format == "markdown" else diff_report.as_text
        print_lines(lines(difference, recorded))
    return int(bool(difference or (recorded and recorded.changes)))


def _with_progress(items: Sequence[T]) -> Iterable[T]:
    if not sys.stderr.isatty():
        return items
    from rich.console import Console
    from rich.progress import track

    return track(items, "Comparing", console=Console(stderr=True), transient=True)
