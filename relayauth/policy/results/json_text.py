"""JSON that a result holds inside a string."""

from typing import Any

from pydantic_core import from_json, to_json


def inside(text: str) -> Any:
    """The list, object or string that the text is the JSON of. None for any other text."""
    if "{" not in text or text.lstrip()[0] not in '{["':
        return None
    try:
        return from_json(text)
    except ValueError:
        return None


def as_text(value: Any) -> str:
    return to_json(value).decode()
