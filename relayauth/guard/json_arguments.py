"""Arguments for a tool that has no local function: validated as they are, with defaults added."""

import json
from collections.abc import Mapping
from copy import deepcopy
from typing import Any

from cachetools import LRUCache
from fastmcp.exceptions import ValidationError
from jsonschema import Draft202012Validator
from jsonschema.exceptions import best_match
from jsonschema.protocols import Validator
from jsonschema.validators import validator_for
from referencing import Registry

from relayauth.config.fields import loosely
from relayauth.policy.shapes import resolve

# By identity, with the schema kept so that its id cannot be reused.
_validators: LRUCache[int, tuple[Mapping[str, Any], Validator]] = LRUCache(4096)


def validated(name: str, schema: Mapping[str, Any], arguments: dict[str, Any]) -> dict[str, Any]:
    """Nothing is coerced, so the tool has nothing left to read differently from the policies."""
    if (known := _validators.get(id(schema))) is None:
        # An empty registry: a `$ref` to a URL fails instead of being fetched.
        kind = validator_for(schema, default=Draft202012Validator)
        known = _validators[id(schema)] = (schema, kind(schema, registry=Registry()))
    if not known[1].is_valid(arguments) and (fault := best_match(known[1].iter_errors(arguments))):
        where = ".".join(map(str, fault.absolute_path))
        at = f" at {json.dumps(where)}" if where else ""
        raise ValidationError(f"Invalid arguments for {name}{at}: {fault.message[:500]}")
    filled: dict[str, Any] = _with_defaults(arguments, schema, schema, "")
    return filled


def _with_defaults(value: Any, schema: Any, root: Mapping[str, Any], path: str) -> Any:
    if not isinstance(value, dict | list):
        return value
    schema = _describing(schema, root)
    if isinstance(value, list):
        return [_with_defaults(item, schema.get("items"), root, path) for item in value]
    properties = schema.get("properties", {})
    _refuse_lookalikes(value, properties, path)
    filled = dict(value)
    for name, inner in properties.items():
        if name in value:
            filled[name] = _with_defaults(value[name], inner, root, f"{path}{name}.")
        elif isinstance(inner, Mapping) and inner.get("default") is not None:
            filled[name] = _with_defaults(deepcopy(inner["default"]), inner, root, f"{path}{name}.")
    return filled


def _describing(schema: Any, root: Mapping[str, Any]) -> Mapping[str, Any]:
    """The schema behind references and optional wrappers; empty if there is no single one."""
    for _ in range(16):
        if not isinstance(schema, Mapping):
            break
        if "$ref" in schema:
            schema = resolve(schema["$ref"], root)
        elif "properties" in schema or "items" in schema:
            return schema
        else:
            choices = schema.get("anyOf") or schema.get("oneOf") or schema.get("allOf") or ()
            real = [one for one in choices if one != {"type": "null"}]
            schema = real[0] if len(real) == 1 else None
    return {}


def _refuse_lookalikes(value: dict[str, Any], properties: Mapping[str, Any], path: str) -> None:
    """Go's JSON decoder, among others, reads `Port` as `port`, which no policy would have seen."""
    if unknown := value.keys() - properties.keys():
        declared = {loosely(name): name for name in properties}
        for name in unknown:
            if twin := declared.get(loosely(name)):
                raise ValidationError(f'Unknown argument {json.dumps(path + name)}; write "{twin}"')
