"""The config's `actions`: each as an Operation, and the validation of its arguments."""

from collections.abc import Mapping
from typing import Any

from relayauth.config.model import RESOURCE_ARGUMENT, Declared, DeclaredAction
from relayauth.config.settings import Settings
from relayauth.core.values import UnfitError, converter
from relayauth.errors import did_you_mean
from relayauth.policy.cedar.shapes import input_shape
from relayauth.policy.operation import Operation

_RESOURCE = {RESOURCE_ARGUMENT: Declared("String")}
_TEXT = {"type": "string"}
_SCHEMAS = {
    "Long": {"type": "integer"},
    "Bool": {"type": "boolean"},
    "decimal": {"type": "number"},
    "ipaddr": {**_TEXT, "format": "ipvanyaddress"},
    "datetime": {**_TEXT, "format": "date-time"},
}


def declared_operations(settings: Settings) -> list[Operation]:
    return [
        Operation("action", name, input=input_shape(schema_of(action)))
        for name, action in settings.actions.items()
    ]


def schema_of(action: DeclaredAction) -> dict[str, Any]:
    """The JSON Schema that a tool with these arguments would have."""
    arguments, properties = _arguments(action), dict[str, Any]()
    for name, declared in arguments.items():
        of_a_value = _SCHEMAS.get(declared.name, _TEXT)
        properties[name] = {"type": "array", "items": of_a_value} if declared.many else of_a_value
    required = [name for name, declared in arguments.items() if not declared.optional]
    schema = {"type": "object", "properties": properties, "required": required}
    return schema | {"additionalProperties": False}


def check_arguments(action: DeclaredAction, given: Mapping[str, Any]) -> None:
    """Raise UnfitError unless the arguments fit the action's declared input. Nothing is coerced."""
    arguments = _arguments(action)
    for name in given.keys() - arguments.keys():
        raise UnfitError(f'there is no argument "{name[:200]}"{did_you_mean(name, arguments)}')
    for name, declared in arguments.items():
        try:
            if (value := given.get(name)) is not None:
                converter(declared.name, many=declared.many)(value)
            elif not declared.optional:
                raise UnfitError("is missing")
        except UnfitError as error:
            raise UnfitError(f'the argument "{name}" {error}') from None


def _arguments(action: DeclaredAction) -> dict[str, Declared]:
    return action.input if action.resource == "Server" else _RESOURCE | action.input
