"""Warning an operator who gives a subject that the audit log has never seen."""

import shlex
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from relayauth.audit.files import logs_to_read
from relayauth.audit.people import PersonSearch, with_name
from relayauth.audit.reading import Skipped, read_headings
from relayauth.cli.common import DEFAULT_CONFIG
from relayauth.cli.progress import ReadingProgress
from relayauth.errors import RelayAuthError, printable

_MOST_SUGGESTED = 10


def warn_if_unseen(
    log: Path | None, search: PersonSearch, command_for: Callable[[str], str]
) -> None:
    """Warn on standard error if the audit log has never seen the subject that is searched for.

    A person's name in place of their subject is accepted by the store, and concerns nobody.

    `command_for` gives the command to run for another subject.
    """
    sys.stdout.flush()  # the command's own answer need not wait for a long log
    for line in _warning(log, search, command_for):
        print(printable(line), file=sys.stderr)


def command_line(name: str, config: Path, flags: Sequence[tuple[str, str | None]]) -> str:
    """A command to paste into a shell. A flag that has no value is left out."""
    words = ["relayauth", name] if config == DEFAULT_CONFIG else ["relayauth", name, str(config)]
    for flag, value in flags:
        if value is not None:
            words += [f"{flag}={value}"] if value.startswith("-") else [flag, value]
    return shlex.join(words)


def _warning(
    log: Path | None, search: PersonSearch, command_for: Callable[[str], str]
) -> Iterator[str]:
    tenant, subject, fault = search.tenant, search.text, None
    if log is None:
        fault = "the audit log goes to standard error"
    else:
        try:
            newest_first = logs_to_read(log, ())[::-1]
            with ReadingProgress(newest_first, "Looking for the subject") as progress:
                search.look_through(read_headings(newest_first, Skipped(), progress=progress))
        except RelayAuthError as error:
            fault = str(error).replace("\n", "; ")
    if search.is_a_subject:
        return
    if fault:
        yield f'warning: could not check that "{subject}" is a subject of {tenant}: {fault}'
    else:
        yield f'warning: the audit log has not seen the subject "{subject}" in {tenant}.'
    yield "--subject takes the id that tokens have. A person's name in its place matches nobody."
    for person, name in list((search.named or search.similar).items())[:_MOST_SUGGESTED]:
        yield f"If you mean {with_name(person, name)}, run:"
        yield f"  {command_for(person.subject)}"
