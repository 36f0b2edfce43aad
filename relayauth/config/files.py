"""The configuration as it was written: the shared part, and each tenant's own."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from relayauth.config.document import Document, Key, read_document
from relayauth.config.fields import UNSET, as_list
from relayauth.config.stand_ins import is_a_secret, stand_in
from relayauth.config.text import shown, walk
from relayauth.errors import ConfigError, Finding

_VARIABLE = re.compile(r"\$\$\{|\$\{([A-Za-z_]\w*)(?::-([^}]*))?\}")


class _Excused(NamedTuple):
    """Which kinds of value may come from a variable that is not set."""

    secrets: bool
    addresses: bool


@dataclass(frozen=True)
class ConfigFiles:
    """The parsed files of a configuration, before they are validated."""

    path: Path
    main: Document
    tenants: dict[str, Document] = field(default_factory=dict)
    """Each tenant's document, from its own file or from the main one. A document that could not be
    parsed has no data."""
    tenant_folder: Path | None = None

    def finding(self, key: Key, message: str, *, warning: bool = False) -> Finding:
        """A finding at that key, in whichever file holds it."""
        if key[:1] == ("tenants",) and len(key) > 1 and key[1] in self.tenants:
            return self.tenants[str(key[1])].finding(key[2:], message, warning=warning)
        return self.main.finding(key, message, warning=warning)

    @property
    def unset(self) -> dict[Key, list[str]]:
        """The values whose variables are not set, each with the names of those variables."""
        return self.main.unset | {
            ("tenants", name, *key): names
            for name, document in self.tenants.items()
            for key, names in document.unset.items()
        }

    def issuers_named_by(self, tenant: str) -> set[str]:
        """The issuers of a tenant as they are written, whatever faults its config has."""
        data = self.tenants[tenant].data
        written = as_list(data.get("issuer")) if isinstance(data, dict) else ()
        return {issuer for issuer in written if isinstance(issuer, str)}

    def may_set(self, tenant: str, *keys: str) -> bool:
        """Whether a tenant's config sets any of these keys, or might.

        This is for a tenant whose config has faults, and may not even parse.
        """
        data = self.tenants[tenant].data
        return not isinstance(data, dict) or not data.keys().isdisjoint(keys)

    def paths_named_by(self, tenant: str) -> list[Path]:
        places = _places_of_paths(self.tenants[tenant].data)
        return [self.path.parent / os.path.expanduser(block[key]) for block, key in places]


def read_config(path: Path, *, offline: bool = False, reviewing: bool = False) -> ConfigFiles:
    """Read the main file and the tenants' files, and fill in environment variables.

    Raises ConfigError if the main file is of no use. Lesser faults are in the documents.

    `offline` lets secrets be unset, for commands that use none. `reviewing` lets addresses be
    unset too, for commands that open no store and contact nobody.
    """
    excused = _Excused(secrets=offline or reviewing, addresses=reviewing)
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
        document.data = _substitute(document.data, (), document, excused)
    if isinstance(main.data.get("tenants"), str):
        folder = path.parent / main.data["tenants"]
        main.data["tenants"] = {}
        tenants = _read_tenants(folder, main.findings, excused)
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


def _read_tenants(
    folder: Path, shared_faults: list[Finding], excused: _Excused
) -> dict[str, Document]:
    documents: dict[str, Document] = {}
    for path, fault in walk(folder, ".yaml", ".yml").items():
        if fault:  # it may hide any tenant
            shared_faults.append(fault)
            continue
        name = path.stem
        try:
            document = read_document(path)
            document.tenant = name
            document.data = _substitute(document.data, (), document, excused)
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
    """Make the paths in a tenant's own file absolute, since they are relative to that file."""
    for block, key in _places_of_paths(tenant):
        block[key] = str(folder / os.path.expanduser(block[key]))


def _places_of_paths(tenant: Any) -> Iterator[tuple[dict[str, Any], str]]:
    for block in (tenant, tenant.get("source")) if isinstance(tenant, dict) else ():
        for key in ("ca_file", "client_key", "file"):
            if isinstance(block, dict) and isinstance(block.get(key), str):
                yield block, key


def _substitute(value: Any, key: Key, document: Document, excused: _Excused) -> Any:
    """Fill in `${NAME}`. This comes after parsing, so a value cannot add keys."""
    if isinstance(value, dict):
        return {k: _substitute(v, (*key, k), document, excused) for k, v in value.items()}
    if isinstance(value, list):
        known = len(document.variables)
        items = [_substitute(v, (*key, i), document, excused) for i, v in enumerate(value)]
        if len(document.variables) > known:  # a list is one setting, with its other items too
            document.lists_with_variables[key] = repr(value)
        return items

    def fill(match: re.Match[str]) -> str:
        name, default = match[1], match[2]
        if name is None:
            return "${"
        document.variables[key] = value
        if found := os.environ.get(name) or default:
            return found
        if default is not None:
            return ""
        document.unset.setdefault(key, []).append(name)
        return UNSET + name

    filled = _VARIABLE.sub(fill, value)
    if key not in document.unset:
        return filled
    full_key = key if document.tenant is None else ("tenants", document.tenant, *key)
    is_secret = is_a_secret(full_key)
    # A stand-in is used even where it is not excused, so that the value causes no second error.
    made_up = filled if is_secret else stand_in(full_key, value)
    if made_up is None or not (excused.secrets if is_secret else excused.addresses):
        why = "; a review needs its value, so set it or give a default" if excused.addresses else ""
        for name in document.unset[key]:
            message = f"the environment variable {name} is not set{why}"
            document.findings.append(document.finding(key, message))
    return made_up or filled
