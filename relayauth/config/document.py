"""A YAML file as plain data that remembers its lines.

Every scalar stays the text that was typed, and the models decide what it means. So an id such as
`no`, `007` or `1e3` is never turned into a boolean or a number behind the author's back.
"""

import re
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import MappingNode, Node, ScalarNode, SequenceNode

from relayauth.config.limits import FILE_BYTES, NESTING
from relayauth.config.text import read_text, shown
from relayauth.errors import ConfigError, Finding

Key = tuple[str | int, ...]

_MOST_VALUES = 1_000_000
_MOST_COPIES = 200_000  # aliases can multiply a small file into billions of values
_COLON = re.compile(r"\s*:")
_TOO_DEEP = f"is nested past the limit of {NESTING} levels"


@dataclass
class Document:
    """One YAML file as plain data, with the line of each key and the faults found in it."""

    file: str
    data: Any = None
    """The content, as dicts, lists and strings. A key with no value holds an empty dict."""
    lines: dict[Key, int] = field(default_factory=dict)
    unquoted: set[Key] = field(default_factory=set)
    """The scalars written without quotes, for a reader that wants numbers and booleans."""
    bare_keys: list[Key] = field(default_factory=list)
    """The keys that have no colon, as `000` in `{amount: 1,000}` and all of `{frozen:true}`."""
    findings: list[Finding] = field(default_factory=list)
    variables: dict[Key, str] = field(default_factory=dict)
    """The values that read the environment, as they were written."""
    unset: dict[Key, list[str]] = field(default_factory=dict)
    """The values whose variables are not set and have no default, each with those names."""
    lists_with_variables: dict[Key, str] = field(default_factory=dict)
    """Each list in which some item reads the environment, as it was written."""
    tenant: str | None = None
    """The tenant whose config this is."""

    def finding(self, key: Key, message: str, *, warning: bool = False) -> Finding:
        """A finding at that key, or at the nearest key above it that the file has."""
        while key and key not in self.lines:
            key = key[:-1]
        return Finding(self.file, self.lines.get(key, 1), message, warning, self.tenant)


def read_document(path: Path, *, is_data: bool = False) -> Document:
    """Read a YAML file.

    Raises ConfigError if the file is not YAML. Lesser faults are in `findings`.
    """
    document = Document(shown(path))
    text = read_text(path, is_data=is_data)
    try:
        if (root := YAML(typ="safe", pure=True).compose(text)) is not None:
            _limit_aliases(root, document.file)
    except MarkedYAMLError as error:
        mark = error.problem_mark or error.context_mark
        message = f"not valid YAML: {' '.join(filter(None, (error.context, error.problem)))}"
        if "'\\t'" in message:
            message += "; indent with spaces, not tabs"
        elif found := re.search("(?m)^[^#\n:]+:\N{NO-BREAK SPACE}", text):  # as copied from a page
            line = text.count("\n", 0, found.start()) + 1
            message += f"; the space after the colon on line {line} is a no-break space"
        raise ConfigError([Finding(document.file, mark.line + 1, message)]) from None
    except YAMLError as error:
        line = text.count("\n", 0, getattr(error, "position", 0)) + 1
        message = f"not valid YAML: {str(error).splitlines()[0]}"
        raise ConfigError([Finding(document.file, line, message)]) from None
    except (ValueError, OverflowError):  # an escape past the last code point
        raise ConfigError([Finding(document.file, 0, "not valid YAML: a bad escape")]) from None
    except RecursionError:
        raise ConfigError([Finding(document.file, 0, _TOO_DEEP)]) from None
    document.data = {} if root is None else _build(root, (), document)
    return document


def _limit_aliases(root: Node, file: str) -> None:
    """Measure what aliases and merge keys would copy, before anything is copied."""
    sizes: dict[int, tuple[int, int]] = {}
    copied_values = copied_text = 0

    def measure(node: Node) -> tuple[int, int]:
        nonlocal copied_values, copied_text
        if known := sizes.get(id(node)):
            copied_values, copied_text = copied_values + known[0], copied_text + known[1]
            if copied_values > _MOST_COPIES or copied_text > FILE_BYTES:
                limit = f"{_MOST_COPIES} values or 10 MiB"
                message = f"its aliases and merge keys copy more than the limit of {limit}"
                raise ConfigError([Finding(file, node.start_mark.line + 1, message)])
            return known
        if isinstance(node, ScalarNode):
            size = (1, len(node.value))
        else:
            inside = chain(*node.value) if isinstance(node, MappingNode) else node.value
            parts = [measure(child) for child in inside]
            size = (1 + sum(part[0] for part in parts), sum(part[1] for part in parts))
        sizes[id(node)] = size
        return size

    measure(root)


def _build(node: Node, key: Key, document: Document) -> Any:
    document.lines.setdefault(key, node.start_mark.line + 1)
    if len(key) > NESTING:
        raise ConfigError([document.finding(key, _TOO_DEEP)])
    if len(document.lines) > _MOST_VALUES:
        raise ConfigError([Finding(document.file, 0, "has over a million values")])
    if isinstance(node, ScalarNode):
        if not node.style:
            document.unquoted.add(key)
        return {} if str(node.tag).endswith(":null") else _text(node, document)
    if not isinstance(node, MappingNode):
        return [_build(item, (*key, index), document) for index, item in enumerate(node.value)]
    mapping = {}
    for name, value in node.value if node.flow_style else ():
        if isinstance(name, ScalarNode) and _has_no_colon(name, value):
            document.bare_keys.append((*key, name.value))
    for name, (line, value) in _entries(node, document, 0).items():
        document.lines[*key, name] = line
        mapping[name] = _build(value, (*key, name), document)
    return mapping


def _has_no_colon(name: Node, value: Node) -> bool:
    is_empty = isinstance(value, ScalarNode) and not value.value and not value.style
    return is_empty and _COLON.match(name.end_mark.buffer, name.end_mark.pointer) is None


def _text(node: ScalarNode, document: Document) -> str:
    """The text of a scalar. A NUL or half a character in it is reported and replaced.

    Escapes can spell what no path, URL or Cedar string may hold.
    """
    text: str = node.value.encode("utf-16", "surrogatepass").decode("utf-16", "replace")
    if "\0" in text or text.count("\ufffd") > node.value.count("\ufffd"):
        line = node.start_mark.line + 1
        document.findings.append(Finding(document.file, line, "a NUL or half a character is here"))
    return text.replace("\0", "\ufffd")


def _entries(node: MappingNode, document: Document, merges: int) -> dict[str, tuple[int, Node]]:
    """A mapping's entries by name, with those that `<<` merges in."""
    own: dict[str, tuple[int, Node]] = {}
    merged: dict[str, tuple[int, Node]] = {}
    for name, value in node.value:
        line, fault = name.start_mark.line + 1, None
        if not isinstance(name, ScalarNode):
            fault = "a key must be plain text; put quotes around a value that holds { or ["
        elif str(name.tag).endswith(":merge"):
            for source in value.value if isinstance(value, SequenceNode) else [value]:
                if isinstance(source, MappingNode) and merges < 4:
                    merged = _entries(source, document, merges + 1) | merged
                else:
                    fault = "<< takes a mapping or a list of them, at most 4 merges deep"
        elif name.value in own:
            fault = f'the key "{name.value}" is repeated: lines {own[name.value][0]} and {line}'
        else:
            own[_text(name, document)] = (line, value)
        if fault:
            document.findings.append(Finding(document.file, line, fault))
    return merged | own
