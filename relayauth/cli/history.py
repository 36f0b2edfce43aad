"""`relayauth history`."""

from json import dumps
from typing import TYPE_CHECKING

from relayauth.cli.common import DEFAULT_CONFIG, Config, Json, print_json, print_lines
from relayauth.errors import RelayAuthError

if TYPE_CHECKING:
    from relayauth.access.history.inspection import Remembered


def history(
    config: Config = DEFAULT_CONFIG,
    /,
    *,
    tenant: str | None = None,
    subject: str | None = None,
    clear: str | None = None,
    json: Json = False,
) -> int:
    """Show what the state store remembers of a subject, or clear one history.

    Args:
        tenant: Needed if there are several.
        subject: Whose histories, as `u-1` or `acme/u-1`. Without it, only those that are not kept
            per subject.
        clear: Clear this history under all of its keys, and write that to the audit log.
    """
    import asyncio
    from contextlib import closing

    from relayauth.access.history import inspection
    from relayauth.audit.log import AuditLog
    from relayauth.audit.people import PersonSearch
    from relayauth.cli.unseen import command_line, warn_if_unseen
    from relayauth.config.load import load_sound_settings
    from relayauth.identity.operator import tenant_meant
    from relayauth.state import open_store

    if "" in (tenant, subject, clear):
        raise RelayAuthError("an option is empty; is a shell variable unset?")
    settings = load_sound_settings(config, offline=True)
    whose = inspection.Whose(tenant_meant(settings, tenant, subject), subject)
    owners = inspection.owners_of(settings, whose, clear)
    bare_subject = (subject or "").removeprefix(f"{whose.tenant}/")

    async def run() -> list["Remembered"]:
        nonlocal whose, owners
        store = open_store(settings.state)
        try:
            found = await inspection.remembered(store, owners)
            # Reports write a user as tenant/subject, but a real subject may begin that way too.
            if bare_subject and bare_subject != subject and not _is_of_a_person(found):
                whose = whose._replace(subject=bare_subject)
                owners = inspection.owners_of(settings, whose, clear)
                found = await inspection.remembered(store, owners)
            if clear:
                with closing(AuditLog(settings.audit)) as audit:
                    await inspection.clear(store, audit, whose, owners[0], found)
            return found
        finally:
            await store.close()

    found = asyncio.run(run())
    if json:
        shown = [remembered.as_json() for remembered in found]
        print_json({**whose._asdict(), "cleared" if clear else "history": shown})
    else:
        print_lines([f"Cleared {_line(own)}" if clear else _line(own) for own in found])

    def command_for(meant: str) -> str:
        flags = [("--tenant", whose.tenant), ("--subject", meant), ("--clear", clear)]
        return command_line("history", config, flags)

    # A subject of whom the store remembers something is a real one.
    if whose.subject and not _is_of_a_person(found):
        search = PersonSearch(whose.subject, whose.tenant, may_have_tenant=False)
        warn_if_unseen(settings.audit, search, command_for)
    return 0


def _is_of_a_person(found: list["Remembered"]) -> bool:
    personal = (remembered for remembered in found if remembered.is_personal)
    return any(remembered.value or remembered.why_unknown for remembered in personal)


def _line(remembered: "Remembered") -> str:
    key = ", ".join(
        f"{part} {dumps(text, ensure_ascii=False)}" for part, text in remembered.key.items()
    )
    whose = ", ".join(filter(None, ("" if remembered.is_personal else "whole tenant", key)))
    value = remembered.value
    shown = dumps(value, ensure_ascii=False) if isinstance(value, list) else value
    if remembered.why_unknown:
        shown = f"unknown: {remembered.why_unknown}"
    return f"{remembered.name}{f' ({whose})' if whose else ''}: {shown}"
