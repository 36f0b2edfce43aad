"""Which serializers of a pydantic class can read more than the field that they write."""

import dis
import inspect
from typing import Any

from relayauth.cache import memoized


def has_a_model_serializer(class_: type) -> bool:
    return bool(getattr(_decorators_of(class_), "model_serializers", None))


def fields_written_from_their_object(class_: type) -> frozenset[str]:
    """The fields whose `@field_serializer` uses `self`."""
    return _fields_of(class_) if _decorators_of(class_) else frozenset()


@memoized("serialized_fields", 4096)
def _fields_of(class_: Any) -> frozenset[str]:
    serializers = _decorators_of(class_).field_serializers.values()
    using = (serializer for serializer in serializers if _uses_self(serializer.func))
    names = {name for serializer in using for name in serializer.info.fields}
    return frozenset(class_.__pydantic_fields__ if "*" in names else names)


def _decorators_of(class_: type) -> Any:
    return getattr(class_, "__pydantic_decorators__", None)


def _uses_self(function: Any) -> bool:
    """Whether a serializer's code uses `self`. One whose code cannot be read is taken to."""
    if inspect.ismethod(function):
        return False  # a class method
    if not inspect.isfunction(function := inspect.unwrap(function)):
        return True
    operands = (instruction.argval for instruction in dis.get_instructions(function))
    return any(
        "self" in (operand if isinstance(operand, tuple) else (operand,)) for operand in operands
    )
