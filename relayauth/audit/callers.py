"""What an audit line says of a caller."""

from relayauth.caller import Caller


def identity_of(caller: Caller, name: str | None = None) -> dict[str, object]:
    person = {"tenant": caller.tenant, "subject": caller.subject, **name_field(name)}
    return {**person, "client": caller.client, "scopes": sorted(caller.scopes)}


def name_field(name: str | None) -> dict[str, str]:
    """What people call the subject, if the provider says."""
    return {} if name is None else {"subject_name": name}


def claims_of(caller: Caller) -> dict[str, object]:
    """The rest of the Caller: with `identity_of`, enough to make the same decision again."""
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
    """Only those that the token has."""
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
