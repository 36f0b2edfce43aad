"""Under which keys a call or a row is remembered, by a history's `per`."""

from collections.abc import Iterable, Mapping
from itertools import product
from math import prod

from relayauth.access.history.series import Series, SeriesOwner
from relayauth.access.principal import Principal
from relayauth.config.limits import ID_LENGTH, NAMED_ENTITIES
from relayauth.core.values import Entity, UnfitError


def owner_of(principal: Principal, name: str) -> SeriesOwner:
    caller, definition = principal.caller, principal.engine.settings.history[name]
    return SeriesOwner.of(name, definition, caller.tenant, caller.subject)


def series_of(
    principal: Principal,
    name: str,
    sign_in: str | None,
    resources: Iterable[Entity],
    arguments: Mapping[str, list[str | None]],
) -> list[Series]:
    """Return a series for each resource and each item of a list argument. Raises UnfitError."""
    owner, caller = owner_of(principal, name), principal.caller
    if not owner.has_many_keys:
        return [owner.series({})]
    choices: dict[str, list[str | None]] = {}
    for part in owner.definition.per:
        match part:
            case "subject":
                pass  # the owner has it
            case "client":
                if caller.client is None and "client" in caller.incomplete:
                    raise UnfitError("the caller's client is not known")
                choices[part] = [caller.client]
            case "session":
                if sign_in is None:
                    raise UnfitError("a subject with no token has no sign-in")
                choices[part] = [sign_in]
                if "subject" not in owner.definition.per:  # two people can have one `auth_time`
                    choices["subject"] = [caller.subject]
            case "resource":
                spelt = map(principal.engine.spellings.entity, resources)
                choices[part] = list(dict.fromkeys(map(_as_a_key, spelt)))
            case _:
                choices[part] = list(dict.fromkeys(arguments[part.removeprefix("input.")])) or [
                    None
                ]
    if prod(map(len, choices.values())) > NAMED_ENTITIES:
        raise UnfitError(f"it has over {NAMED_ENTITIES:,} keys")
    keys = (dict(zip(choices, values, strict=True)) for values in product(*choices.values()))
    return list(map(owner.series, keys))


def _as_a_key(resource: Entity) -> str:
    if len(resource.id) > ID_LENGTH:
        raise UnfitError(f"the id of its resource is over the limit of {ID_LENGTH:,} characters")
    return str(resource)
