"""What an audit line says of a caller."""

from relayauth.caller import Caller


def identity_of(caller: Caller, name: str | None = None) -> dict[str, object]:
    person = {"tenant": caller.tenant, "subject": caller.subject, **name_field(name)}
    return {**person, "client": caller.client, "scopes": sorted(caller.scopes)}


def name_field(name: str | None) -> dict[str, str]:
    """Return the `subject_name` field, or no field if the provider gave no name."""
    return {} if name is None else {"subject_name": name}


def claims_of(caller: Caller) -> dict[str, object]:
    """Return the roles, groups and other claims of a caller, for a line's `principal`.

    With `identity_of`, they are enough to make the same decision again.
    """
    return {
        "roles": sorted(caller.roles),
        "groups": sorted(caller.groups) if caller.groups_known or caller.groups else None,
        "entitlements": entitlements_of(caller),
        "attributes": dict(caller.attributes),
        "resources": caller.resources,
        **({"incomplete": sorted(caller.incomplete)} if caller.incomplete else {}),
        **({} if caller.direct_groups is None else {"direct_groups": sorted(caller.direct_groups)}),
    }


def token_facts_of(caller: Caller) -> dict[str, object]:
    """Return the actors and the sign-in facts that the caller's token has."""
    facts = {
        "actors": list(caller.actors) or None,
        "auth_time": caller.auth_time,
        "acr": caller.acr,
        "amr": None if caller.amr is None else sorted(caller.amr),
    }
    return {name: value for name, value in facts.items() if value is not None}


def entitlements_of(caller: Caller) -> dict[str, dict[str, list[str]]]:
    return {
        name: {id_: sorted(permissions) for id_, permissions in held.items()}
        for name, held in caller.entitlements.items()
    }
