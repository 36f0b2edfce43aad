"""An upstream's URI templates that use more of RFC 6570 than FastMCP reads."""

import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

from mcp.shared.uri_template import UriTemplate

_BEYOND_FASTMCP = re.compile(r"\{(?:[+#./;]|(?![?&])[^}]*[,:])")
_SPANNING = re.compile(r"\{(?:[+#][^}]*|[^}]*\*)\}")
_TWO_IN_A_SEGMENT = re.compile(r"\}(?:[\w.~-][^/{]*\{(?!/)|\{\.)")


def is_beyond_fastmcp(text: str) -> bool:
    return _BEYOND_FASTMCP.search(text) is not None


class Template:
    """Matches and expands a URI template that FastMCP cannot read.

    To policies, `{/path*}` is one string, as `{+path}` is, because a set would lose the order.
    """

    def __init__(self, text: str) -> None:
        """Parse a template. Raises ValueError if it cannot be matched, or only ambiguously."""
        self._parsed = UriTemplate.parse(text)
        # Before a variable of many segments, libraries split `{a}-{b}` in different places.
        spanning = _SPANNING.search(text)
        if spanning and _TWO_IN_A_SEGMENT.search(text[: spanning.end()]):
            raise ValueError("two of its variables share a segment, and could be split otherwise")
        self._variables = {variable.name: variable for variable in self._parsed.variables}

    def __deepcopy__(self, memo: object) -> "Template":
        return self

    @property
    def schema(self) -> dict[str, Any]:
        text, optional = {"type": "string"}, self._parsed.query_variable_names
        properties = {
            name: {"type": "array", "items": text}
            if variable.explode and variable.operator == ";"
            else text
            for name, variable in self._variables.items()
        }
        required = [name for name in properties if name not in optional]
        return {"type": "object", "properties": properties, "required": required}

    def match(self, uri: str) -> dict[str, Any] | None:
        """Return the values in a URI, or None if the URI does not match.

        It also does not match if the upstream would be sent a URI that means other values.
        """
        if (found := self._parsed.match(uri)) is None:
            return None
        values = {
            name: by.join(value) if (by := self._separator(name)) else value
            for name, value in found.items()
        }
        return values if self._parsed.match(self.expand(values)) == found else None

    def expand(self, values: Mapping[str, Any]) -> str:
        return self._parsed.expand(
            {name: self._part(name, values[name]) for name in self._variables if name in values}
        )

    def _part(self, name: str, value: Any) -> Any:
        if separator := self._separator(name):
            return str(value).split(separator) if value else []
        if self._variables[name].operator in ("+", "#"):  # these would pass as they are
            return re.sub("[%?#]", lambda found: quote(found[0]), str(value))
        return value if isinstance(value, list) else str(value)

    def _separator(self, name: str) -> str:
        variable = self._variables[name]
        return variable.operator if variable.explode and variable.operator in ("/", ".") else ""
