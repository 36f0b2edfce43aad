"""The exception tree, and the findings that a bad configuration is reported as."""

import difflib
import importlib.util
import math
import re
import sys
from collections.abc import Iterable
from dataclasses import dataclass, field
from types import TracebackType
from typing import Literal

Reason = Literal[
    "malformed",
    "issuer",
    "signature",
    "expired",
    "audience",
    "client",
    "id_token",
    "inactive",
    "sender_constrained",
    "revoked",
]

_INVISIBLE = re.compile(
    r"[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u3164\ufe00-\ufe0f\uffa0\U000e0100-\U000e01ef]"
)
"""Unicode's default-ignorable characters that Python calls printable, such as variation selectors.

A terminal shows nothing for them, so they can carry text that a reviewer does not see.
"""


class RelayAuthError(Exception):
    """The base of every error that relayauth raises."""


class ConfigError(RelayAuthError):
    """The configuration or the policies cannot be served. The message lists every fault."""

    def __init__(self, findings: Iterable["Finding"]) -> None:
        # Tenants that share lines through a YAML alias have equal findings, and each needs its own.
        distinct = {(finding, finding.tenant): finding for finding in findings}
        self.findings = tuple(sorted(distinct.values()))
        super().__init__("\n".join(dict.fromkeys(map(str, self.findings))))


class TokenRejectedError(RelayAuthError):
    """The token is no good, and asking again will not change that."""

    def __init__(self, reason: Reason, detail: str) -> None:
        super().__init__(detail)
        self.reason: Reason = reason


class UnavailableError(RelayAuthError):
    """A provider, the state store or the audit log cannot be used, so there is no answer."""

    def __init__(self, detail: str, retry_after: float = 1) -> None:
        super().__init__(detail)
        self.retry_after = max(1, math.ceil(retry_after))


class MissingExtraError(RelayAuthError, ImportError):
    """A feature needs a package that is not installed."""


@dataclass(frozen=True, order=True, slots=True)
class Finding:
    """One fault, and where it is. Line 0 stands for the file as a whole."""

    file: str
    line: int
    message: str
    warning: bool = False
    tenant: str | None = field(default=None, compare=False, repr=False)
    """The tenant in whose own config, policies or source the fault is, if there is one."""

    def __str__(self) -> str:
        place = f"{self.file}:{self.line}" if self.line else self.file
        return printable(f"{place}: {'warning: ' if self.warning else ''}{self.message}")


def did_you_mean(word: str, choices: Iterable[str], *, cutoff: float = 0.6) -> str:
    """The end of a message that suggests the nearest choice; empty if none is near."""
    near = difflib.get_close_matches(word, list(choices), n=1, cutoff=cutoff)
    return f'; did you mean "{near[0]}"?' if near else ""


def printable(value: object) -> str:
    """Escape control and invisible characters, so that text can neither drive nor hide."""
    if not (text := str(value)).isprintable():
        text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return text if text.isascii() else _INVISIBLE.sub(lambda found: ascii(found[0])[1:-1], text)


def printable_lines(text: str) -> str:
    """Escape as `printable` does, but keep line breaks and tabs."""
    return "\n".join("\t".join(map(printable, line.split("\t"))) for line in text.split("\n"))


def require_extra(extra: str, module: str, feature: str) -> None:
    """Raise MissingExtraError, naming the extra to install, unless `module` is installed."""
    if importlib.util.find_spec(module) is None:
        raise MissingExtraError(
            f'{feature} needs the "{extra}" extra: install relayauth as "relayauth[{extra}]"'
        )


def quiet_if_uncaught() -> None:
    """If a ConfigError ends the program, print its findings with no traceback, and exit with 2."""
    previous = sys.excepthook

    def report(
        kind: type[BaseException], error: BaseException, trace: TracebackType | None
    ) -> None:
        if not isinstance(error, ConfigError):
            previous(kind, error, trace)
            return
        print(error, file=sys.stderr)
        sys.exit(2)

    if getattr(previous, "__module__", None) != __name__:
        sys.excepthook = report
