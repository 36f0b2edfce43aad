"""The AuthZEN routes, and the actions that are asked about there and are no tools."""

from typing import Annotated

from pydantic import AfterValidator, Field

from relayauth.config.fields import Identifier, Many, Scope, Section, Text
from relayauth.config.model import AttributeType, Component, ResourceArgument

RESOURCE_ARGUMENT = "resource"
"""A declared action is judged as a tool would be that has its resource's id in this argument."""


class Decisions(Section):
    """Who may ask over AuthZEN, and what its types are called."""

    scope: Scope = Field(description="The asking service's own token needs this, and no other.")
    types: dict[Text, Identifier] = Field(
        default={}, description="The entity of each AuthZEN type. Others match without case."
    )


def _not_the_resource(name: str) -> str:
    if name == RESOURCE_ARGUMENT:
        raise ValueError(f'"{name}" holds the id of the resource; choose another name')
    return name


class DeclaredAction(Section):
    """Something that an app asks about, and that is no tool."""

    resource: Identifier = Field(default="Server", description="The type that it is done to.")
    input: dict[Annotated[Text, AfterValidator(_not_the_resource)], AttributeType] = Field(
        default={}, description="Its properties, which are `context.input`, each with its type."
    )
    tags: Many[Text] = Field(default=(), description="As those of a tool.")

    def as_component(self) -> Component:
        named = ResourceArgument(entity=self.resource, argument=RESOURCE_ARGUMENT)
        return Component(
            resource=None if self.resource == "Server" else named,
            entities={name: one.name for name, one in self.input.items() if one.is_entity},
            tags=self.tags,
        )
