"""Policies in short, and the parts of a report that the tests compare."""


def policy(id_, actions, condition="true", effect="permit"):
    names = ", ".join(f'Action::"{action}"' for action in actions.split())
    return f'@id("{id_}") {effect} (principal, action in [{names}], resource) when {{ {condition} }};\n'


def has(role):
    return f'principal in Role::"{role}"'


def names(grants):
    return [
        " ".join(filter(None, (grant["kind"], grant.get("permission"), grant["name"])))
        for grant in grants
    ]


def people(report):
    everyone = (person for tenant in report["tenants"] for person in tenant["people"])
    return {person["name"] or person["subject"]: person for person in everyone}


def standings(report, key):
    return {name: names(person[key]) for name, person in people(report).items()}


def verdicts(report):
    return {name: person["can"] for name, person in people(report).items()}


def ceilings(report):
    return {client["client"]: client["max_scopes"] for client in report["tenants"][0]["clients"]}


def policy_ids(report, key):
    return sorted(described["id"] for described in report["policies"][key])
