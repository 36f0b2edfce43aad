"""Policy files to parsed policies, each with its file and line."""

import hashlib
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PurePath
from weakref import WeakValueDictionary

import cedarpy
from cedarpy import pst

from relayauth.config.text import read_text, shown, walk
from relayauth.core.expression import Expr
from relayauth.core.parsing import condition_of
from relayauth.core.policies import Policy
from relayauth.errors import ConfigError, Finding, did_you_mean

# Just enough of Cedar's syntax to find where each policy starts; its parser reports no lines.
_TOKEN = re.compile(r'//[^\n]*|"(?:[^"\\]|\\.)*"|\w+|&&|\|\||\S', re.DOTALL)
_MOST_NESTING = 64
_MOST_TESTS = 256
_MOST_STEPS = 100


@dataclass(frozen=True)
class Policies:
    """The policies of one folder, with the findings from reading and parsing its files."""

    folder: Path
    policies: tuple[Policy, ...]
    findings: tuple[Finding, ...]
    version: str
    """A hash of the files' names and text."""


@dataclass(frozen=True)
class PolicyFile:
    """One `.cedar` file that has been read but not parsed."""

    name: PurePath
    """The file's path within the policy folder."""
    shown: str
    text: str | Finding
    """The file's text, or else a finding that says why it could not be read."""

    @property
    def tenant(self) -> str | None:
        return tenant_of(self.name)


def tenant_of(name: PurePath) -> str | None:
    """The tenant that a path within the policy folder belongs to; None if it is no tenant's."""
    match name.parts:
        case ("tenants", last) if last.lower().endswith(".cedar"):
            return None
        case ("tenants", tenant, *_):
            return tenant
    return None


def read_policies(
    folder: Path, tenants: Collection[str] | None = None, shadow: Path | None = None
) -> Policies:
    """Read a folder's policies: all that parse, and a finding for each that does not.

    The `shadow` folder is passed over.
    """
    return policies_in(folder, read_policy_files(folder, shadow), tenants)


def read_policy_files(folder: Path, shadow: Path | None) -> list[PolicyFile]:
    files = []
    for path, fault in walk(folder, ".cedar", whole=True, but=shadow).items():
        try:
            text = fault or read_text(path)
        except ConfigError as error:
            text = error.findings[0]
        files.append(PolicyFile(path.relative_to(folder), shown(path), text))
    return files


def policies_in(
    folder: Path, files: Iterable[PolicyFile], tenants: Collection[str] | None
) -> Policies:
    policies: list[Policy] = []
    findings: list[Finding] = []
    digest = hashlib.sha256()
    for file in sorted(files, key=lambda file: file.name):
        name, tenant = file.name.as_posix(), file.tenant
        if isinstance(file.text, Finding):
            findings.append(replace(file.text, tenant=tenant))
            continue
        # These two are no tenant's own fault: the file may hold the forbids of any of them.
        if tenant is not None and tenants is not None and tenant not in tenants:
            text = f'there is no tenant "{tenant}"{did_you_mean(tenant, tenants)}'
            findings.append(Finding(file.shown, 1, text))
        elif tenant is None and name.startswith("tenants/"):
            text = "this would apply to every tenant; move it to tenants/NAME/, or out of tenants/"
            findings.append(Finding(file.shown, 1, text))
        digest.update(f"{name}\0{file.text}\0".encode(errors="replace"))
        for parsed in parse_policies(file.text, file.shown, name, tenant):
            if isinstance(parsed, Policy):
                policies.append(parsed)
            else:
                findings.append(replace(parsed, tenant=tenant))
    return Policies(folder, tuple(policies), tuple(findings), digest.hexdigest()[:12])


_in_use: WeakValueDictionary[str, Policy] = WeakValueDictionary()
"""The policies that are in memory, by their text, so that none is parsed twice. A reload, a shadow
and the other side of a diff mostly have the same policies."""


def parse_policies(
    source: str, file: str, name: str, tenant: str | None = None
) -> Iterator[Policy | Finding]:
    for line, text in _statements(source):
        try:
            known = _in_use.get(text)
            tree, condition = (known.tree, known.condition) if known else _parsed(text)
            id_ = tree.annotations.get("id") or f"{name}:{line}"
            _in_use[text] = policy = Policy(id_, file, line, tenant, text, tree, condition)
            yield policy
        except ValueError as error:
            yield Finding(
                file, line + _lines_before_fault(text, str(error)), _reworded(text, error)
            )


def _parsed(text: str) -> tuple[pst.Template, Expr]:
    _check_size(text)
    parsed = cedarpy.policies_to_pst(text)
    (tree,) = (*parsed.static_policies.values(), *parsed.templates.values())
    return tree, condition_of(tree)


def _statements(source: str) -> Iterator[tuple[int, str]]:
    start, line, counted = None, 1, 0
    for token in _TOKEN.finditer(source):
        if start is None and not token[0].startswith("//"):
            start = token.start()
            line, counted = line + source.count("\n", counted, start), start
        if token[0] == ";":
            yield line, source[start : token.end()]
            start = None
    if start is not None:
        yield line, source[start:]


def _check_size(text: str) -> None:
    """Raise ValueError for a policy that is nested too deeply or has too many operators.

    Cedar recurses natively, so a deep enough expression would kill the process.
    """
    depth = tests = steps = 0
    for token in _TOKEN.findall(text) if len(text) > _MOST_NESTING * 2 else ():
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        tests += token in ("&&", "||", "if", "when", "unless")
        steps = (
            0 if token in ("&&", "||", ",") else steps + (token in (".", "[", "+", "-", "*", "if"))
        )
        if depth > _MOST_NESTING:
            raise ValueError(f"the policy is nested past the limit of {_MOST_NESTING}")
        if tests > _MOST_TESTS or steps > _MOST_STEPS:
            raise ValueError("the policy has too many operators; use a set, or several policies")


def _lines_before_fault(text: str, message: str) -> int:
    """How many lines of a policy come before its syntax error.

    The fault is on the first line where the text so far fails in the same way.
    """
    lines = text.rstrip().split("\n")
    if "end of input" in message:
        return len(lines) - 1
    for count in range(1, len(lines)) if "token" in message else ():
        try:
            cedarpy.policies_to_pst("\n".join(lines[:count]))
        except ValueError as error:
            if str(error) == message:
                return count - 1
    return len(lines) - 1 if "token" in message else 0


def _reworded(text: str, error: ValueError) -> str:
    message = str(error)
    if "nesting exceeds" in message:
        return "the policy is nested past the limit of 100; use a set in place of a chain of ||"
    if re.search("[\u201c\u201d]", text) and "invalid token" in message:
        return f'{message}; replace the curly quotes by straight ones (")'
    code = " ".join(token for token in _TOKEN.findall(text) if not token.startswith(('"', "//")))
    if "unexpected token" in message and (number := re.search(r"\b(\d+) \. (\d+)\b", code)):
        form = f'.greaterThan(decimal("{number[1]}.{number[2]}"))'
        return f"{message}; Cedar has no bare decimals, so compare one as in AMOUNT{form}"
    effects = [token for token in _TOKEN.findall(text) if token in ("permit", "forbid")]
    if "end of input" in message or ("unexpected token" in message and len(effects) > 1):
        return f"{message}; is the ; at the end of a policy missing?"
    return message
