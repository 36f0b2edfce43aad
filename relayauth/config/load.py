"""Turning the configuration file and the tenants' files into Settings."""

from collections.abc import Collection, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from relayauth.config.document import Key
from relayauth.config.files import ConfigFiles, read_config
from relayauth.config.references import broken_references, has_broken_types
from relayauth.config.settings import Settings
from relayauth.config.tenant import Tenant
from relayauth.config.validation import explain
from relayauth.errors import ConfigError, Finding


@dataclass(frozen=True)
class ConfigReading:
    """As much as could be made of a configuration, so that later checks can add their findings."""

    settings: Settings | None
    findings: list[Finding]
    policies: Path | None
    broken_types: bool = False
    """Whether the types are so faulty that no schema can be made to validate policies against."""
    files: ConfigFiles | None = None

    def checked(self) -> Settings:
        if self.settings is None or self.findings:
            raise ConfigError(self.findings)
        return self.settings

    def without_broken_tenants(self) -> Settings | None:
        """The settings without the tenants whose config has faults.

        Returns None if the shared part has a fault, or no tenant would be left.
        """
        reading, faults = self, list(self.findings)
        while reading.findings:
            if self.files is None or stop_everyone(faults, self.files.tenants):
                return None
            reading = validate_config(self.files, {fault.tenant for fault in faults})
            faults += reading.findings
        return reading.settings


def stop_everyone(faults: Iterable[Finding], tenants: Collection[str]) -> bool:
    """Whether one of the faults is no tenant's own, or every tenant has one."""
    owners = {fault.tenant for fault in faults}
    return bool(owners) and not owners < set(tenants)


def load_settings(path: Path, *, offline: bool = False, reviewing: bool = False) -> Settings:
    return read_settings(path, offline=offline, reviewing=reviewing).checked()


def load_sound_settings(path: Path, *, offline: bool = False) -> Settings:
    """Load the settings for work that must go on while a tenant's config is broken.

    That tenant is then `left_out`.
    """
    reading = read_settings(path, offline=offline)
    return reading.without_broken_tenants() or reading.checked()


def read_settings(path: Path, *, offline: bool = False, reviewing: bool = False) -> ConfigReading:
    """Read and check everything. `read_config` says what `offline` and `reviewing` excuse."""
    try:
        return validate_config(read_config(path, offline=offline, reviewing=reviewing))
    except ConfigError as error:
        return ConfigReading(None, list(error.findings), None)


def validate_config(
    files: ConfigFiles,
    left_out: Collection[str | None] = (),
    kept: Mapping[str, Tenant] | None = None,
) -> ConfigReading:
    """Validate the parsed files, without the tenants that are `left_out`.

    The `kept` tenants were validated before, and are only held against the other sections.
    """
    tenants = {name: document for name, document in files.tenants.items() if name not in left_out}
    findings = [
        finding for document in (files.main, *tenants.values()) for finding in document.findings
    ]
    data = deepcopy(files.main.data)
    if tenants:
        parsed = {
            name: document.data for name, document in tenants.items() if document.data is not None
        }
        data["tenants"] = deepcopy(parsed) | dict(kept or {})
    context = {"folder": files.path.parent, "files": files}
    settings = None
    # A value that has been reported as unset is not reported again as malformed.
    reported = {(finding.file, finding.line) for finding in findings}
    places = {key: files.finding(key, "") for key in files.unset}
    unset = {key for key, place in places.items() if (place.file, place.line) in reported}
    # A second attempt, without the unknown keys, lets the checks across sections run too.
    for _ in range(2):
        try:
            settings = Settings.model_validate(data, context=context)
            break
        except ValidationError as error:
            faults = explain(error, Settings)
            findings += [files.finding(key, text) for key, text in faults if key not in unset]
            for fault in error.errors():
                if fault["type"] == "extra_forbidden" or _is_a_key_among(fault["loc"], unset):
                    _remove(data, fault["loc"])
    broken = False
    if settings:
        findings += broken_references(settings)
        broken = has_broken_types(settings)
    policies = data.get("policies", "cedar")
    folder = files.path.parent / policies if isinstance(policies, str) else None
    return ConfigReading(settings, findings, folder, broken, files)


def _is_a_key_among(key: Key, keys: Collection[Key]) -> bool:
    return key in keys and isinstance(key[-1], str)


def _remove(data: Any, key: Key) -> None:
    for step in key[:-1]:
        # One value may stand for a list of one, so an index may have no list under it.
        if not (isinstance(step, int) and isinstance(data, dict)):
            data = data[step]
    data.pop(key[-1], None)
