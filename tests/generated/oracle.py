"""Plain Cedar's answer for the values that a function ran with. Nothing here is the product's."""

import cedarpy

from tests.generated.world import action_of


def allows(world, view, values, *, when_in_doubt=True):
    """`values` are Python's, by the function's own parameter names."""
    context = {
        "input": {},
        "hosts": {},
        "respelt": {},
        **(world.rules.context if world.rules else {}),
    }
    for parameter, innermost in view.known_as.items():
        argument, value = view.tool.arguments[parameter], values[parameter]
        hosts = argument.hosts and argument.hosts(value)
        for step in reversed(argument.steps):
            hosts = {step: hosts}
        for name in {innermost, (view.hidden_as | view.sent_as)[parameter]}:
            context["input"][name] = argument.meaning(value)
            if argument.respelt:
                context["respelt"][name] = argument.respelt(value)
            if argument.hosts:
                context["hosts"][name] = hosts
    resource = {"type": "Server", "id": "generated"}
    if entity := getattr(view, "entity", None):
        argument = view.tool.arguments[view.tool.named_by]
        id_ = argument.meaning(values[view.tool.named_by])
        for step in argument.steps:
            id_ = id_[step]
        resource = {"type": entity, "id": str(id_)}
    readings = [view.tags, view.tags | view.former_tags]
    readings += [] if when_in_doubt else [view.tags | view.former_tags | view.doubtful_tags]
    return all(_ask(world, action_of(view), tags, resource, context) for tags in readings)


def allows_with_no_arguments(world, tool):
    return _ask(world, tool, (), {"type": "Server", "id": "generated"}, world.rules.context)


def _ask(world, name, tags, resource, context):
    user, action = {"type": "User", "id": "someone"}, {"type": "Action", "id": name}
    parents = [{"type": "Action", "id": f"tag:{tag}"} for tag in tags]
    entities = [
        {"uid": user, "attrs": world.blocked, "parents": []},
        {"uid": action, "attrs": {}, "parents": parents},
    ]
    request = {"principal": user, "action": action, "resource": resource, "context": context}
    answer = cedarpy.is_authorized(request, "\n".join(world.meant), entities)
    assert not answer.diagnostics.errors, answer.diagnostics.errors
    return answer.allowed
