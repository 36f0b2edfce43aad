"""The models of AuthZEN's requests. Unknown fields are ignored, and nothing is coerced."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import from_json, to_json

from relayauth.config.limits import EVALUATIONS, ID_LENGTH
from relayauth.guard.http.errors import HttpError

Json = dict[str, Any]
Name = Annotated[str, Field(min_length=1, max_length=ID_LENGTH)]
Properties = dict[Annotated[str, Field(max_length=ID_LENGTH)], Any]
M = TypeVar("M", bound=BaseModel)

_BYTES_AS_ONE_VALUE = 64
_CAUSES = {
    "missing": "is missing",
    "model_type": "must be an object",
    "dict_type": "must be an object",
    "list_type": "must be an array",
    "string_type": "must be a string",
    "string_too_short": "is empty",
    "string_too_long": f"is over the limit of {ID_LENGTH:,} characters",
    "too_long": f"is over the limit of {EVALUATIONS:,} items",
}


class _Message(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True)


class Searched(_Message):
    """The subject or resource that a search looks for. It has a type and no id."""

    type: Name


class Subject(_Message):
    type: Name
    id: str = Field(min_length=1, repr=False)  # a token is longer than a Name
    properties: Properties | None = None


class Resource(_Message):
    type: Name
    id: Name
    properties: Properties | None = None


class AskedAction(_Message):
    name: Name
    properties: Properties | None = None


class _Request(_Message):
    context: Json | None = None
    """AuthZEN's `context` member. It is accepted, but no policy can read it."""


class Evaluation(_Request):
    subject: Subject
    action: AskedAction
    resource: Resource

    @property
    def weight(self) -> int:
        """Roughly how many values the properties hold. A long name or text counts as several."""
        parts = [self.subject.properties, self.action.properties, self.resource.properties]
        text = to_json(parts)
        return text.count(b",") + len(text) // _BYTES_AS_ONE_VALUE


class Options(_Message):
    evaluations_semantic: (
        Literal["execute_all", "deny_on_first_deny", "permit_on_first_permit"] | None
    ) = None


class Batch(_Request):
    """A request for many evaluations. Its subject, action and resource are their defaults."""

    subject: Subject | None = None
    action: AskedAction | None = None
    resource: Resource | None = None
    evaluations: Annotated[list[Any], Field(max_length=EVALUATIONS)] | None = None
    options: Options | None = None


class Page(_Message):
    token: str | None = None
    limit: int | None = Field(default=None, ge=0)


class Search(_Request):
    page: Page | None = None


class SubjectSearch(Search):
    subject: Searched
    action: AskedAction
    resource: Resource


class ResourceSearch(Search):
    subject: Subject
    action: AskedAction
    resource: Searched


class ActionSearch(Search):
    subject: Subject
    resource: Resource


def parse(body: bytes) -> Any:
    try:
        return from_json(body, allow_inf_nan=False)
    except ValueError as error:
        why = f"is not JSON: {error}" if body.strip() else "is empty"
        raise HttpError(400, f"The request {why}") from None


def read(model: type[M], given: Any) -> M:
    """Validate parsed JSON as a request of the given model.

    Raises an HttpError, 400, that quotes no value, since a value may be a token.
    """
    try:
        return model.model_validate(given)
    except ValidationError as error:
        fault = error.errors(include_input=False)[0]
        where = ".".join(map(str, fault["loc"][:2])) or "The request"
        where = f"A name in {where}" if fault["loc"][2:] else where
        cause = _CAUSES.get(fault["type"]) or fault["msg"].replace("Input should", "must")
        raise HttpError(400, f"{where} {cause}") from None
