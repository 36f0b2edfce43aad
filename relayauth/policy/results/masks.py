"""What stands in for a masked field, and an output schema that allows for it."""

from collections.abc import Container
from typing import Any

from relayauth.config.fields import loosely
from relayauth.config.model import Mask

_STARS = "****"
_ANY_TEXT = {"type": "string"}
_SAYS_NOTHING_OF_VALUES = {"type", "title", "description", "default", "examples", "readOnly"}


def masked(mask: Mask, text: str) -> str:
    """The text as the mask shows it. That never shows how long it is, or more than half of it."""
    if mask.keep_last is None:
        return mask.text or ""
    return _STARS + (text[-mask.keep_last :] if len(text) >= 2 * mask.keep_last else "")


def allowing_masks(schema: Any, keys: Container[str]) -> Any:
    """An output schema that is widened to take any text for the masked fields.

    A mask need not have the format, length or pattern of its field. `keys` are spelt as `loosely`
    gives them.
    """
    if isinstance(schema, list):
        return [allowing_masks(item, keys) for item in schema]
    if not isinstance(schema, dict):
        return schema
    wider = {keyword: allowing_masks(value, keys) for keyword, value in schema.items()}
    if isinstance(properties := wider.get("properties"), dict):
        wider["properties"] = {
            key: _or_any_text(inner) if loosely(key) in keys else inner
            for key, inner in properties.items()
        }
    if "additionalProperties" in wider:
        wider["additionalProperties"] = _or_any_text(wider["additionalProperties"])
    if isinstance(patterns := wider.get("patternProperties"), dict):
        wider["patternProperties"] = {key: _or_any_text(inner) for key, inner in patterns.items()}
    if isinstance(wider.get("oneOf"), list):
        # The masked field may have been all that told the choices apart.
        choices = {"anyOf": wider.pop("oneOf")}
        wider |= {"allOf": [*wider.get("allOf", ()), choices]} if "anyOf" in wider else choices
        wider.pop("discriminator", None)
    return wider


def _or_any_text(schema: Any) -> Any:
    return {"anyOf": [schema, _ANY_TEXT]} if _limits_text(schema) else schema


def _limits_text(schema: Any) -> bool:
    if not isinstance(schema, dict) or schema.keys() <= _SAYS_NOTHING_OF_VALUES:
        return False
    types = schema.get("type", "string")
    return types == "string" or (isinstance(types, list) and "string" in types)
