"""The results that a generated tool may give. Each row and guarded field holds a marker."""

import dataclasses
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Annotated, Any

import pydantic
from fastmcp.tools import ToolResult
from pydantic import (
    BaseModel,
    ConfigDict,
    PlainSerializer,
    PrivateAttr,
    computed_field,
    field_serializer,
)
from pydantic.alias_generators import to_camel
from typing_extensions import TypedDict

ENTITY = {
    "attributes": {"team_name": "String", "project": "String?"},
    "guarded": ["email", "profile.phone"],
}
POLICIES = [
    'permit (principal, action in [Action::"row:view", Action::"field:view"], resource is Case);',
    'forbid (principal, action == Action::"field:view", resource is Case);',
    'forbid (principal, action == Action::"row:view", resource is Case) '
    'when { resource.team_name == "closed" || (resource has project && resource.project == "x") };',
]
SECRET = "secret"
"""It is in every forbidden row and guarded value, in whatever is made of them, and nowhere else."""


@dataclass
class Result:
    labels: list
    annotation: Any = str
    value: Any = "done"
    at: list | None = None
    """The paths that the config names; None if it has no rows."""
    shown: list = field(default_factory=list)
    """The markers that the caller must get."""


class Profile(TypedDict):
    phone: str
    city: str


class Case(BaseModel):
    id: int
    team_name: str
    project: str | None = None
    body: str
    email: str
    profile: Profile | str


class CamelCase(Case):
    model_config = ConfigDict(
        alias_generator=to_camel, validate_by_name=True, serialize_by_alias=True
    )


class Thread(Case):
    replies: list["Thread"] = []
    parent: "Thread | None" = None


class Computing(Case):
    @computed_field
    def backwards(self) -> str:
        return self.email[::-1].replace("terces", "") + SECRET[: len(self.email)]

    @computed_field
    def terms(self) -> list[str]:
        return [self.team_name, self.email[:6]]

    @computed_field
    def links(self) -> dict[str, str]:
        return {"mail": f"mailto:{self.email}"}

    @computed_field
    def number(self) -> str:
        return f"number-{self.id}-"


class Remembering(Case):
    _contact: str = PrivateAttr("")

    def model_post_init(self, _context):
        self._contact = self.email[:6]

    @computed_field
    def contact(self) -> str:
        return self._contact

    @computed_field
    @cached_property
    def initials(self) -> str:
        return self.email[:6]


class Serializing(Case):
    links: dict[str, str] = {"mail": ""}
    terms: list[str] = [""]

    @field_serializer("links")
    def with_the_address(self, links: dict[str, str]) -> dict[str, str]:
        return {"mail": self.email[:6]}

    @field_serializer("terms")
    def with_a_term(self, terms: list[str]) -> list[str]:
        return [self.email[:6]]

    @field_serializer("body")
    def with_the_initials(self, body: str) -> str:
        return f"{body} {self.email[:6]}"


@dataclasses.dataclass
class CaseData:
    id: int
    team_name: str
    project: str | None
    body: str
    email: str
    profile: Profile | str


class CaseDict(TypedDict):
    id: int
    team_name: str
    project: str | None
    body: str
    email: str
    profile: Profile | str


class Rows:
    def __init__(self, random, row_type, result):
        self._random, self.type, self._result, self._count = random, row_type, result, 0
        self._has_text = random.random() < 0.3
        self._has_a_look_alike = row_type is dict and random.random() < 0.4
        result.labels += ["profile as JSON text"] * self._has_text
        result.labels += ["project_id for project"] * self._has_a_look_alike

    def one(self, *, is_allowed, is_reached=True, depth=0):
        self._count += 1
        id_, by_project = self._count, self._random.random() < 0.5
        body = f"open-{id_}-" if is_allowed else f"{SECRET}-row"
        profile = {"phone": f"{SECRET}-phone", "city": "Oslo"}
        row = {
            "id": id_,
            "team_name": "core" if is_allowed or by_project else "closed",
            "project": "x" if by_project and not is_allowed else None,
            "body": body,
            "email": f"{SECRET}-{id_}@example.com",
            "profile": json.dumps(profile) if self._has_text else profile,
        }
        if self._has_a_look_alike and row["project"]:
            row["project_id"] = row.pop("project")
        is_reached &= is_allowed
        if is_reached:
            self._result.shown += [body] if self.type is not Serializing else []
        if self.type is Thread and depth < 3:
            row["replies"] = self.some(is_reached=is_reached, depth=depth + 1)
            if self._random.random() < 0.3:
                row["parent"] = self.one(is_allowed=False, depth=3)
        return self.type(**row)

    def some(self, *, is_reached=True, depth=0):
        order = self._random.sample([True, False], 2)
        return [self.one(is_allowed=one, is_reached=is_reached, depth=depth) for one in order]


def _a_list(rows):
    return list[rows.type], rows.some(), [""]


def _an_untyped_list(rows):
    return list[Any], rows.some(), [""]


def _a_tuple(rows):
    return tuple[rows.type, ...], tuple(rows.some()), [""]


def _lists_in_a_list(rows):
    return list[list[rows.type]], [rows.some(), rows.some()], [""]


def _a_map(rows):
    value = {"first": rows.one(is_allowed=True), SECRET: rows.one(is_allowed=False)}
    return dict[str, rows.type], value, [""]


def _a_page(rows):
    page = pydantic.create_model("Page", items=(list[rows.type], ...), total=(int, 2))
    return page, page(items=rows.some()), ["items"]


def _a_page_with_a_summary(rows):
    class Summed(BaseModel):
        items: list[rows.type]

        @computed_field
        def summary(self) -> str:
            return repr(self.items)

    return Summed, Summed(items=rows.some()), ["items"]


def _an_untyped_page_with_a_summary(rows):
    _, page, at = _a_page_with_a_summary(rows)
    return Any, page, at


def _a_page_with_a_serializer(rows):
    class Noted(BaseModel):
        items: list[rows.type]
        note: str = ""

        @field_serializer("note")
        def of_the_items(self, _note) -> str:
            return repr(self.items)

    return Noted, Noted(items=rows.some()), ["items"]


def _a_page_with_references(rows):
    if not issubclass(rows.type, BaseModel):
        return _a_page(rows)
    brief = PlainSerializer(lambda row: {"id": row.id, "about": row.body}, return_type=dict)
    related = list[Annotated[rows.type, brief]]
    page = pydantic.create_model("Linked", items=(list[rows.type], ...), related=(related, ...))
    return page, page(items=rows.some(), related=rows.some(is_reached=False)), ["items"]


def _a_page_with_more(rows):
    page = pydantic.create_model(
        "Board",
        items=(list[rows.type], ...),
        pinned=(rows.type, ...),
        by_team=(dict[str, list[rows.type]], ...),
    )
    pinned = rows.one(is_allowed=False)
    return page, page(items=rows.some(), pinned=pinned, by_team={"all": rows.some()}), ["items"]


def _untyped_with_more(rows):
    return dict[str, Any], {"items": rows.some(), "also": {"seen": rows.some()}}, ["items"]


def _edges(rows):
    return dict[str, Any], {"edges": [{"node": one} for one in rows.some()]}, ["edges.node"]


def _a_tool_result(rows):
    items = rows.some()
    return ToolResult, lambda: ToolResult(None, {"items": items}), ["items"]


def _more_as_json_text(rows):
    text = pydantic.TypeAdapter(list[rows.type]).dump_json(rows.some()).decode()
    return dict[str, Any], {"items": rows.some(), "raw": text}, ["items"]


CONTAINERS = [
    _a_list,
    _a_list,
    _an_untyped_list,
    _a_tuple,
    _lists_in_a_list,
    _a_map,
    _a_page,
    _a_page_with_a_summary,
    _a_page_with_more,
    _untyped_with_more,
    _edges,
    _a_tool_result,
    _more_as_json_text,
]
WITH_CODE_TO_SEE = [
    _an_untyped_page_with_a_summary,
    _a_page_with_a_serializer,
    _a_page_with_references,
]
WITH_A_SCHEMA = [_a_list, _a_tuple, _a_map, _a_page, _a_page_with_a_summary, _a_page_with_more]


ROW_TYPES = [Case, CamelCase, Thread, CaseData, CaseDict, dict, Computing, Remembering, Serializing]


def any_result(random, *, is_proxied):
    if random.random() < 0.55:
        return Result([])
    container = random.choice(CONTAINERS + ([] if is_proxied else WITH_CODE_TO_SEE))
    types = [Case, CamelCase, Thread, CaseData, CaseDict, dict]
    if not is_proxied and container is not _more_as_json_text:
        types += [Computing, Remembering, Serializing]
    elif container in WITH_A_SCHEMA:  # of another server's code, only its schema is seen
        types += [Computing, Remembering]
    row_type = random.choice(types)
    result = Result([container.__name__.strip("_"), f"{row_type.__name__} rows"])
    result.annotation, result.value, result.at = container(Rows(random, row_type, result))
    # In a map, a step of `at` names one of its keys.
    if row_type is Thread and container is not _a_map and random.random() < 0.5:
        result.at.append(f"{result.at[0]}.replies".lstrip("."))
    return result
