from datetime import UTC, datetime
from enum import Enum

from fastmcp import FastMCP
from pydantic import BaseModel, computed_field

from tests.harness import PERMIT_ALL
from tests.servers import forbid


class Diagnosis(Enum):
    RARE = "secret-diagnosis"


WRITTEN = [
    (Diagnosis, Diagnosis.RARE, lambda value: value.value),
    (datetime, datetime(1980, 1, 2, 3, 4, tzinfo=UTC), datetime.isoformat),
    (dict[str, bool], {"secret@example.com": True}, ", ".join),
    (bytes, b"secret-bytes", bytes.decode),
    (float, 98000.0, "{:,.0f}".format),
]


def add_tool(server, name, type_, value, write):
    class Case(BaseModel):
        id: int
        held: type_

        @computed_field
        @property
        def summary(self) -> str:
            return f"about {write(self.held)}"

    @server.tool(name=name)
    def rows() -> list[Case]:
        return [Case(id=1, held=value)]


async def test_a_computed_field_goes_however_it_writes_a_guarded_value(modern_site):
    server, names = FastMCP("test"), [f"rows_{index}" for index in range(len(WRITTEN))]
    for name, written in zip(names, WRITTEN, strict=True):
        add_tool(server, name, *written)
    await modern_site.start(
        server,
        PERMIT_ALL + forbid("field:view"),
        entities={"Case": {"guarded": ["held"]}},
        tools={name: {"rows": "Case"} for name in names},
    )
    for name in names:
        assert (await modern_site.user().call(name)).data == [{"id": 1}], name
