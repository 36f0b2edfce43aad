"""The configuration as it was written: the shared part, and each tenant's own."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from relayauth.config.document import Document, Key, read_document
from relayauth.config.fields import UNSET, as_list
from relayauth.config.text import shown, walk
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
class ConfigFiles:
    path: Path
    main: Document
    tenants: dict[str, Document] = field(default_factory=dict)
    """From their own files or from the main one. One that could not be parsed has no data."""
    tenant_folder: Path | None = None

    def finding(self, key: Key, message: str, *, warning: bool = False) -> Finding:
        """A finding at that key, in whichever file holds it."""
        if key[:1] == ("tenants",) and len(key) > 1 and key[1] in self.tenants:
            return self.tenants[str(key[1])].finding(key[2:], message, warning=warning)
        return self.main.finding(key, message, warning=warning)

    def issuers_named_by(self, tenant: str) -> set[str]:
        """As they are written, whatever faults the tenant's config has."""
        data = self.tenants[tenant].data
        written = as_list(data.get("issuer")) if isinstance(data, dict) else ()
        return {issuer for issuer in written if isinstance(issuer, str)}

    def may_set(self, tenant: str, *keys: str) -> bool:
        """For a tenant whose config has faults, and may not even parse."""
        data = self.tenants[tenant].data
        return not isinstance(data, dict) or not data.keys().isdisjoint(keys)

    def paths_named_by(self, tenant: str) -> list[Path]:
        places = _places_of_paths(self.tenants[tenant].data)
        return [self.path.parent / os.path.expanduser(block[key]) for block, key in places]


def read_config(path: Path, *, offline: bool = False) -> ConfigFiles:
    """Raises ConfigError if the main file is of no use. Lesser faults are in the documents.

    `offline` lets secrets be unset, for commands that use none.
    """
    path = path.absolute()
    if not path.exists() or path.is_dir() or path.name.endswith((".cedar", ".test.yaml")):
        what = "this is not a config file" if path.exists() else "there is no such file"
        message = f"{what}; give the config, such as relayauth.yaml"
        raise ConfigError([Finding(shown(path), 0, message)])
    main = read_document(path)
    if not isinstance(main.data, dict):
        raise ConfigError([main.finding((), "the file must be a mapping of keys")])
    tenants, folder = _take_tenants_from(main), None
    for document in (main, *tenants.values()):
        document.data = _substitute(document.data, (), document, offline)
    if isinstance(main.data.get("tenants"), str):
        folder = path.parent / main.data["tenants"]
        main.data["tenants"] = {}
        tenants = _read_tenants(folder, main.findings, offline)
    return ConfigFiles(path, main, tenants, folder)


def _take_tenants_from(main: Document) -> dict[str, Document]:
    if not isinstance(written := main.data.get("tenants"), dict):
        return {}
    main.data["tenants"] = {}
    tenants = {name: Document(main.file, data, tenant=name) for name, data in written.items()}
    for key, line in main.lines.items():
        if len(key) > 1 and key[0] == "tenants":
            tenants[str(key[1])].lines[key[2:]] = line
    return tenants


def _read_tenants(folder: Path, shared_faults: list[Finding], offline: bool) -> dict[str, Document]:
    documents: dict[str, Document] = {}
    for path, fault in walk(folder, ".yaml", ".yml").items():
        if fault:  # it may hide any tenant
            shared_faults.append(fault)
            continue
        name = path.stem
        try:
            document = read_document(path)
            document.data = _substitute(document.data, (), document, offline)
            _rebase(document.data, Path(document.file).absolute().parent)
        except ConfigError as error:
            document = Document(shown(path), findings=list(error.findings))
        if (first := documents.setdefault(name, document)) is not document:
            first.findings += document.findings
            first.findings.append(Finding(shown(path), 0, f"{first.file} is for the same tenant"))
        first.tenant = name
        first.findings = [replace(finding, tenant=name) for finding in first.findings]
    return documents


def _rebase(tenant: Any, folder: Path) -> None:
    """Paths in a tenant's own file are relative to that file."""
    for block, key in _places_of_paths(tenant):
        block[key] = str(folder / os.path.expanduser(block[key]))


def _places_of_paths(tenant: Any) -> Iterator[tuple[dict[str, Any], str]]:
    for block in (tenant, tenant.get("source")) if isinstance(tenant, dict) else ():
        for key in ("ca_file", "client_key", "file"):
            if isinstance(block, dict) and isinstance(block.get(key), str):
                yield block, key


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
        return "" if default is not None else UNSET + name

    return _VARIABLE.sub(fill, value)
