"""The configuration file and the tenants' files to Settings."""

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from relayauth.config.document import Document, Key, read_document
from relayauth.config.references import broken_references, has_broken_types
from relayauth.config.settings import Settings, locate
from relayauth.config.text import files_below, shown
from relayauth.config.validation import explain
from relayauth.errors import ConfigError, Finding

_VARIABLE = re.compile(r"\$\$\{|\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}")
_SECRET_KEYS = {
    "client_secret",
    "shared_secret",
    "secret",
    "headers",
    "env",
    "encryption_key",
    "sql",
}


@dataclass(frozen=True)
class Reading:
    """As much as could be made of a configuration, so that later checks can add their findings."""

    settings: Settings | None
    findings: list[Finding]
    policies: Path | None
    broken_types: bool = False
    """Whether the types are so faulty that no schema can be made to validate policies against."""


def load_settings(path: Path, *, offline: bool = False) -> Settings:
    reading = read_settings(path, offline=offline)
    if reading.settings is None or reading.findings:
        raise ConfigError(reading.findings)
    return reading.settings


def read_settings(path: Path, *, offline: bool = False) -> Reading:
    """Read and check everything. `offline` lets secrets be unset, for commands that use none."""
    path = path.absolute()
    if not path.exists() or path.is_dir() or path.name.endswith((".cedar", ".test.yaml")):
        what = "this is not a config file" if path.exists() else "there is no such file"
        message = f"{what}; give the config, such as relayauth.yaml"
        return Reading(None, [Finding(shown(path), 0, message)], None)
    try:
        main = read_document(path)
    except ConfigError as error:
        return Reading(None, list(error.findings), None)
    data = _substitute(main.data, (), main, offline)
    findings = main.findings
    if not isinstance(data, dict):
        return Reading(None, [main.finding((), "the file must be a mapping of keys")], None)
    tenants: dict[str, Document] = {}
    tenant_folder = None
    if isinstance(data.get("tenants"), str):
        tenant_folder = path.parent / data["tenants"]
        tenants = _read_tenants(tenant_folder, findings, offline)
        data["tenants"] = {name: document.data for name, document in tenants.items()}
    context = {
        "folder": path.parent,
        "path": path,
        "document": main,
        "tenant_documents": tenants,
        "tenant_folder": tenant_folder,
    }
    for name, document in tenants.items():
        _rebase(data["tenants"][name], Path(document.file).absolute().parent)
    settings = None
    # A second attempt, without the unknown keys, lets the checks across sections run too.
    for _ in range(2):
        try:
            settings = Settings.model_validate(data, context=context)
            break
        except ValidationError as error:
            findings += [locate(main, tenants, key, text) for key, text in explain(error, Settings)]
            for fault in error.errors():
                if fault["type"] == "extra_forbidden":
                    _remove(data, fault["loc"])
    broken = False
    if settings:
        findings += broken_references(settings)
        broken = has_broken_types(settings)
    policies = data.get("policies", "cedar")
    folder = path.parent / policies if isinstance(policies, str) else None
    return Reading(settings, findings, folder, broken)


def _read_tenants(folder: Path, findings: list[Finding], offline: bool) -> dict[str, Document]:
    documents: dict[str, Document] = {}
    try:
        paths = files_below(folder, ".yaml", ".yml")
    except ConfigError as error:
        findings += error.findings
        return documents
    for path in paths:
        try:
            document = read_document(path)
        except ConfigError as error:
            findings += error.findings
            continue
        document.data = _substitute(document.data, (), document, offline)
        findings += document.findings
        if (first := documents.setdefault(path.stem, document)) is not document:
            findings.append(Finding(shown(path), 0, f"{first.file} is for the same tenant"))
    return documents


def _rebase(tenant: Any, folder: Path) -> None:
    """Paths in a tenant's own file are relative to that file."""
    for block in (tenant, tenant.get("source")) if isinstance(tenant, dict) else ():
        for key in ("ca_file", "client_key", "file"):
            if isinstance(block, dict) and isinstance(block.get(key), str):
                block[key] = str(folder / os.path.expanduser(block[key]))


def _substitute(value: Any, key: Key, document: Document, offline: bool) -> Any:
    """Fill in `${NAME}`. This comes after parsing, so a value cannot add keys."""
    if isinstance(value, dict):
        return {k: _substitute(v, (*key, k), document, offline) for k, v in value.items()}
    if isinstance(value, list):
        return [_substitute(v, (*key, i), document, offline) for i, v in enumerate(value)]

    def fill(match: re.Match[str]) -> str:
        name, default = match[1], match[2]
        if name is None:
            return "${"
        document.variables[key] = value
        if found := os.environ.get(name) or default:
            return found
        if default is None and not (offline and _SECRET_KEYS.intersection(key)):
            message = f"the environment variable {name} is not set"
            document.findings.append(document.finding(key, message))
        return "" if default is not None else f"https://unset.invalid/variable/{name}"

    return _VARIABLE.sub(fill, value)


def _remove(data: Any, key: Key) -> None:
    for step in key[:-1]:
        # One value may stand for a list of one, so an index may have no list under it.
        if not (isinstance(step, int) and isinstance(data, dict)):
            data = data[step]
    data.pop(key[-1], None)
