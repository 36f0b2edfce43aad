"""A configuration as a git revision has it, and what one side reads of the other's files."""

import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

from relayauth.cache import memoized
from relayauth.config.fields import source_and_name
from relayauth.config.load import read_settings
from relayauth.config.settings import Settings
from relayauth.config.text import files_below, shown
from relayauth.errors import ConfigError, RelayAuthError
from relayauth.review.diff.changes import files_read

_OURS = re.compile(r"relayauth(\.|$|_server_\d)")
"""The modules of this package, and a server's own file, of which each side has one."""
_SUFFIXES = (".cedar", ".yaml", ".yml", ".json", ".graphql", ".gql")
Borrowed = Callable[[Settings], Iterator[str]]


@contextmanager
def at_revision(revision: str, config: Path) -> Iterator[tuple[Path, Borrowed]]:
    """Copy a git revision to a temporary folder. The repository is left as it is.

    Gives the config's path in that copy, and a function that names what the copy lacks or took from
    the working tree.
    """
    config = config.parent.resolve() / config.name
    neither = f'"{revision}" is neither a file nor a git revision'
    root = Path(_git(config.parent, neither, "rev-parse", "--show-toplevel"))
    verify = ("rev-parse", "--verify", "--quiet", "--end-of-options")
    tree = _git(root, neither, *verify, f"{revision}^{{tree}}")
    with tempfile.TemporaryDirectory(prefix="relayauth-") as scratch:
        root, copy = root.resolve(), Path(scratch).resolve() / "tree"
        lacking = list(_check_out(root, tree, copy, f"{revision} cannot be read"))
        for link in [path for path in copy.rglob("*") if path.is_symlink()]:
            if (own := _in_the_copy(root, copy, link.readlink())) and os.path.lexists(own):
                link.unlink()
                link.symlink_to(own)
        old = copy / config.relative_to(root)
        if not old.is_file():
            raise RelayAuthError(f"{revision} has no {config.relative_to(root)}")
        policies = read_settings(old, reviewing=True).policies
        if policies and not policies.resolve().is_relative_to(copy):
            message = f"the policies of {revision} lie outside the repository; give two configs"
            raise RelayAuthError(message)
        try:
            yield old, partial(_borrowed, root, copy, lacking)
        except ConfigError as error:
            prefix = f"{shown(copy)}{os.sep}"
            raise ConfigError(
                replace(finding, file=finding.file.replace(prefix, f"{revision}:"))
                for finding in error.findings
            ) from None


def _check_out(repository: Path, tree: str, copy: Path, failed: str) -> Iterator[Path]:
    """Write a git tree into `copy`, and yield the submodules that cannot be had.

    `git archive` is not used, since it would leave out what is marked export-ignore.
    """
    with tempfile.TemporaryDirectory(prefix="relayauth-") as scratch:
        git = partial(_git, repository, failed, index=Path(scratch) / "index")
        git("read-tree", "--no-sparse-checkout", tree)
        git("checkout-index", "--all", f"--prefix={copy}/")
        entries = git("ls-files", "--stage", "-z")
    for commit, name in re.findall(r"(?:^|\0)160000 (\w+) 0\t([^\0]+)", entries):
        try:
            if not (repository / name / ".git").exists():
                raise RelayAuthError(failed)
            yield from _check_out(repository / name, commit, copy / name, failed)
        except RelayAuthError:
            yield copy / name


@memoized("in_the_copy", 1024)  # thousands of files lie in a few folders
def _in_the_copy(root: Path, copy: Path, path: Path) -> Path | None:
    """The place in the copy for an absolute path into the working tree; None for any other path.

    Links inside that tree are not followed.
    """
    if not path.is_absolute() or path.is_relative_to(copy):  # the copy may lie in that tree
        return None
    if path.name and (above := _in_the_copy(root, copy, path.parent)):
        return above / path.name
    return copy / real.relative_to(root) if (real := path.resolve()).is_relative_to(root) else None


def _borrowed(root: Path, copy: Path, lacking: list[Path], loaded: Settings) -> Iterator[str]:
    """What the copy lacks, or took changed from the working tree, so that no change can show.

    An absolute path leads there, as do a link to an untracked file and an editable install.
    """
    folder, graphql = loaded.path.parent, loaded.graphql
    places = [loaded.policies, loaded.tenant_folder, folder / "upstreams"]
    places += [graphql.schema_file, graphql.operations] if graphql else []
    own = [place for place in places if place and place.exists()]
    below = [file for place in own if place.is_dir() for file in files_below(place, "")]
    own += [file for file in below if file.suffix.lower() in _SUFFIXES or not os.path.exists(file)]
    others = files_read(loaded)
    others += [folder / source_and_name(loaded.server)[0]] if loaded.server else []
    others += _places_of(list(sys.modules))
    read = dict.fromkeys(Path(place) for place in (*own, *others) if isinstance(place, str | Path))
    is_own = set(own).__contains__
    reals = [place.resolve() for place in read] if lacking else []
    for submodule, real in product(lacking, [_in_the_copy(root, copy, r) or r for r in reals]):
        if submodule.is_relative_to(real) or real.is_relative_to(submodule):
            name = submodule.relative_to(copy).as_posix()
            yield f"the submodule {name} cannot be checked out at that revision"
    for path in read:
        if is_own(path) and not os.path.exists(path):
            yield f"the link {path.name} leads nowhere at that revision"
        contents = partial(_contents, _SUFFIXES if is_own(path) else (".py",))
        for way in (path, path.resolve()):
            was = _in_the_copy(root, copy, way)
            if was and (was.exists() or is_own(path)) and contents(was) != contents(way):
                yield f"{shown(way)}: it changed, but both sides read it from the working tree"


def shared_code(config: Path, other: Path) -> Iterator[str]:
    """The modules that differ between two checkouts, but that both sides import from one.

    Of two configs, the one just loaded may have imported the other's package for its own.
    """
    own, theirs = (path.parent.resolve() for path in (config, other))
    while own.name == theirs.name and own != theirs:  # up to the roots of two checkouts
        own, theirs = own.parent, theirs.parent
    for place in _places_of([name for name in sys.modules if "." not in name and own != theirs]):
        real = Path(place).resolve()
        is_own = real.is_relative_to(own) and not theirs.is_relative_to(own)
        if real.is_relative_to(theirs) and not is_own:
            was = own / real.relative_to(theirs)
            if was.exists() and _contents((".py",), was) != _contents((".py",), real):
                yield f"{shown(was)}: it differs, but both sides import {shown(real)}"


def _places_of(modules: Iterable[str]) -> Iterator[str]:
    """The files of these modules, and the folders of the outermost packages."""
    for name in modules:
        known = {} if _OURS.match(name) else getattr(sys.modules.get(name), "__dict__", {})
        places = [known.get("__file__"), *(() if "." in name else known.get("__path__") or ())]
        yield from (place for place in places if isinstance(place, str))


def _contents(suffixes: tuple[str, ...], place: Path) -> dict[Path, bytes]:
    paths = files_below(place, *suffixes) if place.is_dir() else [place]
    return {path.relative_to(place): path.read_bytes() for path in paths if path.is_file()}


def _git(folder: Path, failure: str, *arguments: str, index: Path | None = None) -> str:
    environment = {**os.environ, **({"GIT_INDEX_FILE": str(index)} if index else {})}
    try:
        done = subprocess.run(
            ["git", "-C", folder, *arguments],
            capture_output=True,
            errors="surrogateescape",
            env=environment,
        )
    except OSError as error:
        raise RelayAuthError(f"{failure}: git cannot be run: {error.strerror}") from None
    if done.returncode:
        raise RelayAuthError(": ".join([failure, *done.stderr.strip().splitlines()[:1]]))
    return done.stdout.rstrip("\n")
