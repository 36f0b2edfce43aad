"""A server on the Python SDK, over stdio. Each tool gives back what its validator let through."""

import json
from typing import Annotated, Literal
from uuid import UUID

from mcp.server import MCPServer
from pydantic import BaseModel, Field
from pydantic_core import to_jsonable_python


class Page(BaseModel):
    kind: Literal["page"]
    id: str


class Table(BaseModel):
    kind: Literal["table"]
    rows: Annotated[int, Field(ge=1, strict=True)]


# Numbers are strict: the SDK would coerce "5", which the gateway refuses on purpose.
Number = Annotated[float, Field(strict=True)]
TYPES = {
    "name": Annotated[str, Field(pattern=r"^[\p{L} ]+$")],
    "day": Annotated[str, Field(pattern=r"^(?P<year>\d{4})-\d\d$")],
    "key": UUID,
    "short": Annotated[str, Field(min_length=2, max_length=4)],
    "count": Annotated[int, Field(ge=1, le=100, strict=True)],
    "step": Annotated[Number, Field(multiple_of=0.1)],
    "choice": Literal["a", "ab"] | None,
    "parent": Annotated[Page | Table, Field(discriminator="kind")],
    "either": str | list[Number],
    "pair": tuple[str, Number],
    "counts": dict[Annotated[str, Field(pattern=r"^\p{Ll}+$")], Number],
}
server = MCPServer("python", log_level="CRITICAL")

for name, type_ in TYPES.items():

    def echo(value: type_) -> dict[str, object]:
        return {"value": to_jsonable_python(value)}

    server.tool(name)(echo)

server.resource("one://a/{id}", name="one")(lambda id: json.dumps(id))
server.resource("plus://a/{+path}", name="plus")(lambda path: json.dumps(path))
server.resource("star://a{/path*}", name="star")(lambda path: json.dumps(path))
server.resource("query://a/b{?id}", name="query")(lambda id="": json.dumps(id))
server.run()
