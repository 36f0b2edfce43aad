"""A configuration as a git revision has it."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from relayauth.config.fields import source_and_name
from relayauth.config.load import read_settings
from relayauth.config.settings import Settings
from relayauth.config.text import files_below, shown
from relayauth.errors import ConfigError, RelayAuthError

_OURS = re.compile(r"relayauth(\.|$|_server_\d)")
"""The modules of this package, and a server's own file, of which each side has one."""
_SUFFIXES = (".cedar", ".yaml", ".yml", ".json", ".graphql", ".gql")
Borrowed = Callable[[Settings], Iterator[str]]


@contextmanager
def at_revision(revision: str, config: Path) -> Iterator[tuple[Path, Borrowed]]:
    """That config in a temporary copy of the revision. The repository is left as it is."""
    config = config.parent.resolve() / config.name
    neither = f'"{revision}" is neither a file nor a git revision'
    root = Path(_git(config.parent, neither, "rev-parse", "--show-toplevel"))
    verify = ("rev-parse", "--verify", "--quiet", "--end-of-options")
    tree = _git(root, neither, *verify, f"{revision}^{{tree}}")
    with tempfile.TemporaryDirectory(prefix="relayauth-") as scratch:
        copy, index = Path(scratch).resolve() / "tree", Path(scratch) / "index"
        # Not `git archive`, which leaves out what is marked export-ignore.
        failed = f"{revision} cannot be read"
        _git(root, failed, "read-tree", "--no-sparse-checkout", tree, index=index)
        _git(root, failed, "checkout-index", "--all", f"--prefix={copy}/", index=index)
        old = copy / config.relative_to(root)
        if not old.is_file():
            raise RelayAuthError(f"{revision} has no {config.relative_to(root)}")
        policies = read_settings(old, offline=True).policies
        if policies and not policies.resolve().is_relative_to(copy):
            message = f"the policies of {revision} lie outside the repository; give two configs"
            raise RelayAuthError(message)
        try:
            yield old, partial(_borrowed, root.resolve(), copy)
        except ConfigError as error:
            prefix = f"{shown(copy)}{os.sep}"
            raise ConfigError(
                replace(one, file=one.file.replace(prefix, f"{revision}:"))
                for one in error.findings
            ) from None


def _borrowed(root: Path, copy: Path, loaded: Settings) -> Iterator[str]:
    """Changed files that the copy took from the working tree, so that no change can show.

    An absolute path or link leads there, and so does an editable install of the server's package.
    """
    folder, graphql = loaded.path.parent, loaded.graphql
    own = [loaded.policies, loaded.tenant_folder, folder / "upstreams"]
    own += [graphql.schema_file, graphql.operations] if graphql else []
    own += [link for one in own if one for link in one.rglob("*") if link.is_symlink()]
    modules = (one for name, one in [*sys.modules.items()] if not _OURS.match(name))
    others = [getattr(one, "__dict__", {}).get("__file__") for one in modules]
    others += [source.file for source in loaded.sources.values()]
    others += [folder / source_and_name(loaded.server)[0]] if loaded.server else []
    for path in filter(None, (*own, *others)):
        if (real := Path(path).resolve()).is_relative_to(root) and not real.is_relative_to(copy):
            was = copy / real.relative_to(root)
            if (path in own or was.is_file()) and _contents(was) != _contents(real):
                yield f"{shown(real)}: it changed, but both sides read it from the working tree"


def _contents(place: Path) -> dict[Path, bytes]:
    paths = files_below(place, *_SUFFIXES) if place.is_dir() else [place]
    return {one.relative_to(place): one.read_bytes() for one in paths if one.is_file()}


def _git(folder: Path, failure: str, *arguments: str, index: Path | None = None) -> str:
    environment = {**os.environ, **({"GIT_INDEX_FILE": str(index)} if index else {})}
    try:
        done = subprocess.run(
            ["git", "-C", folder, *arguments], capture_output=True, text=True, env=environment
        )
    except OSError as error:
        raise RelayAuthError(f"{failure}: git cannot be run: {error.strerror}") from None
    if done.returncode:
        raise RelayAuthError(": ".join([failure, *done.stderr.strip().splitlines()[:1]]))
    return done.stdout.rstrip("\n")
