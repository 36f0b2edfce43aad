"""YAML scalars, which are read as text, given the types that their place asks for."""

import re
from typing import Any

from relayauth.config.document import Document, Key
from relayauth.policy.cedar.shapes import Record, Scalar, SetOf, Shape

_INTEGER = re.compile(r"-?(0|[1-9][0-9]{0,99})")
_NUMBER = re.compile(r"[-+]?[0-9]{1,99}(\.[0-9]+)?([eE][-+]?[0-9]{1,2})?")


def typed(document: Document, key: Key, value: Any, shape: Shape | None = None) -> Any:
    """A YAML value with its unquoted scalars converted to the types that `shape` asks for.

    Where text is wanted, text stays. With no shape, only what JSON would write is converted.
    """
    if isinstance(value, list):
        item = shape.item if isinstance(shape, SetOf) else None
        return [typed(document, (*key, i), element, item) for i, element in enumerate(value)]
    if key in document.unquoted and value == {}:
        return None
    if isinstance(value, dict):
        fields = shape.fields if isinstance(shape, Record) else {}
        return {k: typed(document, (*key, k), member, fields.get(k)) for k, member in value.items()}
    if key not in document.unquoted:
        return value
    wanted = shape.name if isinstance(shape, Scalar) else None
    if wanted == "Bool" and value.lower() in ("true", "false", "yes", "no"):
        return value.lower() in ("true", "yes")
    if wanted in ("Long", "decimal") and _NUMBER.fullmatch(value):
        return int(value) if value.lstrip("+-").isdigit() else float(value)
    if wanted is None and value in ("true", "false"):
        return value == "true"
    return int(value) if wanted is None and _INTEGER.fullmatch(value) else value
