"""The files that `relayauth init` writes."""

import importlib.util
import json
import logging
import os
import secrets
import tempfile
from collections.abc import Callable
from dataclasses import replace
from importlib.resources import files
from itertools import islice
from pathlib import Path
from string import Template
from typing import TypeVar

import cedarpy

from relayauth.caller import Caller
from relayauth.cli.starter import upstreams as remote
from relayauth.config.fields import closure, source_and_name
from relayauth.config.load import load_settings
from relayauth.config.text import shown
from relayauth.core.values import quote
from relayauth.errors import ConfigError, RelayAuthError
from relayauth.review.check.tidy import SCHEMA_FILE
from relayauth.review.examples import SOMEONE, Example
from relayauth.review.project import Project, simulate
from relayauth.sources.packages import find_module

logger = logging.getLogger("relayauth")

Load = Callable[[Path], Project]
T = TypeVar("T")

_CONFIG = "relayauth.yaml"
_POLICIES, _CASES = "cedar/policies.cedar", "cedar/policies.test.yaml"
_SHOW_NOTES = """\
        for note in (await client.call_tool("list_notes")).structured_content["result"]:
            print("  ", note)
"""


def scaffold(folder: Path, server: str | None, upstreams: list[str], load: Load) -> list[Path]:
    """Write the files of a new project, all of them or none, and return their paths.

    `load` gives what a config would serve.
    """
    names = [_CONFIG, _POLICIES, _CASES, f"cedar/{SCHEMA_FILE}", "client.py"]
    if server and upstreams:
        raise RelayAuthError("give --server or --upstream; the other can be added to the config")
    names += [f"upstreams/{upstream.partition('=')[0].strip()}.json" for upstream in upstreams]
    names += [] if server or upstreams else ["server.py"]
    taken = [folder / name for name in names if os.path.lexists(folder / name)]
    if taken := taken or sorted(folder.glob("cedar/**/*.cedar")):
        there = ", ".join(map(shown, taken))
        raise RelayAuthError(f"nothing was written, as these exist: {there}; name another folder")
    if upstreams:
        written = _for_upstreams(folder, upstreams, load)
    else:
        written = _for_server(folder, server, load) if server else _for_notes(load)
    if not os.path.lexists(folder / ".gitignore"):
        written[".gitignore"] = ".relayauth/\n__pycache__/\n"
    _write(folder, written)
    return [folder / name for name in written]


def how_to_protect(folder: Path, server: str) -> str:
    """Tell the author which lines an existing server needs in order to protect itself.

    The server is the author's file, so we do not edit it.
    """
    source, name = source_and_name(server)
    config = folder.resolve() / _CONFIG
    if file := _file_of(source):
        config = Path(os.path.relpath(config, file.parent))
    return (
        f"`relayauth serve` protects {source}. Started in any other way, as by `fastmcp run`, it\n"
        f"has NO authorization until you add these lines below where `{name}` is made:\n\n"
        "  from pathlib import Path\n"
        "  from relayauth import RelayAuth\n"
        f"  RelayAuth.from_file(Path(__file__).parent / {json.dumps(config.as_posix())})"
        f".protect({name})"
    )


def _starter(name: str, **values: str) -> str:
    text = (files(__name__) / f"{name}.in").read_text("utf-8")
    return Template(text).substitute(values)


def _config(server: str, declarations: str = "") -> str:
    """The text of a first config. With no `server`, that line is left out."""
    values = {"secret": secrets.token_urlsafe(32), "declarations": declarations}
    plain = server.isascii() and server.translate(dict.fromkeys(b"./:_-")).isalnum()
    name = server if plain else json.dumps(server, ensure_ascii=False)
    server_line = f"server: {name}\n" if server else ""
    return _starter(_CONFIG, server=server_line, **values).rstrip() + "\n"


def _for_notes(load: Load) -> dict[str, str]:
    written = {
        _CONFIG: _config("server.py:mcp", _starter("notes.yaml")),
        "server.py": _starter("server.py"),
        _POLICIES: _starter("notes.cedar"),
        _CASES: _starter("callers.yaml") + _starter("notes.test.yaml"),
        "client.py": _starter("client.py", calls=_SHOW_NOTES),
    }
    return written | _schema(_tried(written, load))


def _for_server(folder: Path, server: str, load: Load) -> dict[str, str]:
    source, name = source_and_name(server)
    file = _file_of(source)
    if file is None and not _is_installed(source):
        kind = "file" if source.endswith(".py") else "file or module"
        raise RelayAuthError(
            f"--server: there is no Python {kind} {source}; give it as file.py:name, or as "
            "package.module:name for a module that is installed, in this folder or under src/"
        )
    # Admins alone, as nothing here can tell which of the tools are safe for others.
    policy = '@id("admins-do-all") permit (principal in Role::"admin", action, resource);'
    project = _tried({_CONFIG: _config(f"{file or source}:{name}"), _POLICIES: policy}, load)
    if not project.actions:
        raise RelayAuthError(f"{source} has no tools, resources or prompts to start from")
    # A module is looked for beside the config, so a config elsewhere names the module's file.
    if file and (source.endswith(".py") or folder.resolve() != Path.cwd()):
        source = Path(os.path.relpath(file, folder.resolve())).as_posix()
    return {
        _CONFIG: _config(f"{source}:{name}"),
        _POLICIES: _policies(project),
        _CASES: _starter("callers.yaml") + _cases(project),
        "client.py": _starter("client.py", calls=""),
        **_schema(project),
    }


def _file_of(source: str) -> Path | None:
    """The file that `--server` means, unless it names a module that is only installed."""
    if source.endswith(".py"):
        return Path(source).resolve() if Path(source).is_file() else None
    found = find_module(source, Path.cwd())
    return found[1] if found else None


def _is_installed(source: str) -> bool:
    parts = source.split(".")
    is_a_name = all(map(str.isidentifier, parts)) and parts[-1] != "py"
    if not is_a_name or find_module(parts[0], Path.cwd()):
        return False  # a package that is here hides an installed one
    return importlib.util.find_spec(parts[0]) is not None


def _for_upstreams(folder: Path, given: list[str], load: Load) -> dict[str, str]:
    as_typed = {_CONFIG: _config("", remote.section(given, Path()))}
    answers = remote.ask_all(_tried(as_typed, load_settings, "--upstream"))
    for name, (_, notes) in answers.items():
        for note in notes:
            logger.warning('upstream "%s": %s', name, note)
    listings = {name: listing for name, (listing, _) in answers.items()}
    written = {f"upstreams/{name}.json": listing.text for name, listing in listings.items()}
    config = _config("", remote.section(given, folder))
    project = _tried(written | {_CONFIG: config, _POLICIES: ""}, load, "--upstream")
    if not (tags := remote.proposed_tags(project, listings)):
        raise RelayAuthError("there are no tools, resources or prompts to start from")
    written[_CONFIG] = config + remote.declarations(project, tags)
    written[_POLICIES] = remote.policies({tag for tag, _ in tags.values()})
    project = _tried(written, load, "--upstream")
    cases = list(remote.cases(project))
    for wanted in sorted({tag for tag, _ in tags.values()}):  # one allowed call for each permit
        calls = (_call_case(project, name) for name, (tag, _) in tags.items() if tag == wanted)
        cases += islice((f"  - {case}\n" for case, is_allowed in calls if is_allowed), 1)
    written[_CASES] = _starter("callers.yaml") + "\n".join(cases)
    return written | {"client.py": _starter("client.py", calls=""), **_schema(project)}


def _policies(project: Project) -> str:
    text = '// Only admins, to begin with. Change a role to "viewer", or add a `when { ... }`.\n'
    for name in project.actions:
        scope = f'principal in Role::"admin", action == Action::{quote(name)}, resource'
        text += f"@id({quote(f'use-{name}')})\npermit ({scope});\n\n"
    return cedarpy.format_policies(text)


def _cases(project: Project) -> str:
    tools = [name for name in project.actions if project.operations[name].kind == "tool"]
    cases = ["caller: viewer\n    tools: []", f"caller: admin\n    tools: {json.dumps(tools)}"]
    cases += (_call_case(project, name)[0] for name in project.actions)
    return "\n".join(f"  - {case}\n" for case in cases)


def _call_case(project: Project, name: str) -> tuple[str, bool]:
    """An admin's call with made-up arguments, and whether it is allowed."""
    roles, scopes = closure(["admin"], project.settings.principal.roles), frozenset({"mcp:access"})
    admin = Caller(tenant="dev", subject=SOMEONE, roles=roles, scopes=scopes)
    arguments = Example({}, "dev").arguments(project, name)
    case = f"caller: admin\n    call: {remote.as_yaml(name)}\n"
    case += f"    arguments: {remote.as_yaml(arguments)}\n" if arguments else ""
    answer = simulate(project, admin).call(name, arguments)
    if answer.outcome == "invalid":
        case += "    # The tool refuses these made-up arguments. Give real ones; expect allow.\n"
    return f"{case}    expect: {answer.outcome}", answer.allowed


def _schema(project: Project) -> dict[str, str]:
    return {f"cedar/{SCHEMA_FILE}": project.engine.schema}


def _tried(written: dict[str, str], load: Callable[[Path], T], flag: str = "--server") -> T:
    with tempfile.TemporaryDirectory(prefix="relayauth-") as scratch:
        _write(Path(scratch), written)
        try:
            return load(Path(scratch) / _CONFIG)
        except ConfigError as error:
            raise ConfigError(
                replace(finding, file=flag, line=0) if finding.file.endswith(_CONFIG) else finding
                for finding in error.findings
            ) from None


def _write(folder: Path, written: dict[str, str]) -> None:
    done: list[Path] = []
    try:
        for name, text in written.items():
            (path := folder / name).parent.mkdir(parents=True, exist_ok=True)
            mode = 0o600 if name == _CONFIG else 0o666  # the config holds the secret
            descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
            done.append(path)
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(text)
    except OSError as error:
        for path in done:
            path.unlink()
        raise RelayAuthError(f"{error.filename or folder}: {error.strerror}") from None
