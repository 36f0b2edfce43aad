"""`relayauth whoami`."""

from typing import Any

from relayauth.cli.common import DEFAULT_CONFIG, Config, Json, print_json, read_token
from relayauth.errors import printable


def whoami(
    config: Config = DEFAULT_CONFIG, /, *, tenant: str | None = None, json: Json = False
) -> int:
    """Verify the token on standard input, and show who it is or why it is refused.

    Where other lines of config would fit the token, they are shown too. Nothing is written.

    Args:
        tenant: For an opaque token, as the X-Tenant header would name it.
    """
    import asyncio

    from relayauth.cli.inspection import inspect_token
    from relayauth.config.load import load_settings

    report = asyncio.run(inspect_token(load_settings(config), read_token(), tenant))
    if json:
        print_json(report)
    else:
        for label, value in _lines(report):
            print(f"{label:<14}{printable(value)}")
        if report["suggestion"]:
            print("", *map(printable, report["suggestion"].splitlines()), sep="\n")
    return 0 if report["accepted"] else 1


def _lines(report: dict[str, Any]) -> list[tuple[str, object]]:
    lines: list[tuple[str, object]] = [("tenant", report["tenant"] or "none")]
    lines += [("passed", check) for check in report["checks"]]
    if not report["accepted"]:
        return [*lines, ("REFUSED", f"{report['reason']}: {report['detail']}")]
    lines.append(("subject", report["subject"]))
    lines += [("name", report["name"])] if report["name"] else []
    lines.append(("client", report["client_id"] or "none"))
    for key in ("scopes", "scopes_in_force", "roles", "roles_in_force", "groups", "resources"):
        if report[key] is not None and (
            report[key] != report.get(key.removesuffix("_in_force")) or "_" not in key
        ):
            lines.append(("  in force" if "_" in key else key, ", ".join(report[key]) or "none"))
    lines += [
        ("earlier actor" if index else "actor", name) for index, name in enumerate(report["actors"])
    ]
    lines += [(key, report[key]) for key in ("auth_time", "acr") if report[key] is not None]
    lines += [] if report["amr"] is None else [("amr", ", ".join(report["amr"]) or "none")]
    if report["incomplete"]:
        effect = "a policy's test of what could not be read goes against this caller"
        lines.append(("unknown", f"{', '.join(report['incomplete'])}: {effect}"))
    lines += [("attribute", f"{name}: {value}") for name, value in report["attributes"].items()]
    for name, held in report["entitlements"].items():
        lines += [("entitlement", f"{name}: {id_} ({', '.join(held[id_])})") for id_ in held]
    lines += [("from source", f"claim {name}") for name in report["from_source"] or ()]
    lines += [("missing", what) for what in report["missing"]]
    return [*lines, ("ACCEPTED", f"until {report['expires_at'] or 'the provider says otherwise'}")]
