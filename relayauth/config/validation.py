"""Pydantic's errors as messages that say what to do."""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from relayauth.config.document import Key
from relayauth.errors import did_you_mean

_EXPECTED = {
    "string_type": "one value",
    "path_type": "a path",
    "dict_type": "a mapping of keys to values",
    "model_type": "a mapping of keys to values",
    "tuple_type": "a list",
    "int_parsing": "a whole number",
    "int_type": "a whole number",
    "bool_parsing": "true or false",
    "bool_type": "true or false",
}


def explain(error: ValidationError, model: type[BaseModel]) -> Iterator[tuple[Key, str]]:
    """Each fault's key and message."""
    faults = error.errors(include_url=False)
    for fault in faults:
        key = tuple(step for step in fault["loc"] if step != "[key]")
        # A list whose only item is bad is also reported as too short, which is no news.
        if fault["type"] != "too_short" or not fault["input"]:
            yield key, _message(fault, key, model)


def _message(fault: ErrorDetails, key: Key, model: type[BaseModel]) -> str:
    where = ".".join(step for step in key if isinstance(step, str)) or "the file"
    match fault["type"]:
        case "extra_forbidden":
            return f'unknown key "{key[-1]}"{did_you_mean(str(key[-1]), _keys(model, key[:-1]))}'
        case "missing":
            return f'"{where}" is missing'
        case "value_error":
            return f"{where}: {fault['ctx']['error']}"
        case _ if fault["input"] in ({}, []):
            return f"{where} needs a value"
        case "literal_error":
            choices = fault["ctx"]["expected"]
            hint = did_you_mean(str(fault["input"]), choices.split("'")[1::2])
            return f'{where}: "{fault["input"]}" is not one of {choices}{hint}'
        case kind if kind in _EXPECTED:
            return f"{where} must be {_EXPECTED[kind]}"
    return f"{where}: {fault['msg'].removeprefix('Input ')}"


def _keys(model: type[BaseModel], key: Key) -> list[str]:
    """The keys that the block at this place takes."""
    steps = list(key)
    while steps:
        field = model.model_fields.get(str(steps.pop(0)))
        inner, named = _model_in(field.annotation) if field else (None, False)
        if inner is None:
            continue
        model = inner
        if named:
            del steps[:1]  # a name that the author chose
    return [field.alias or name for name, field in model.model_fields.items()]


def _model_in(annotation: Any) -> tuple[type[BaseModel] | None, bool]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation, False
    for argument in get_args(annotation):
        model, named = _model_in(argument)
        if model:
            return model, named or getattr(annotation, "__origin__", None) is dict
    return None, False
