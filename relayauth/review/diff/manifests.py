"""The differences between two sides that the solver has no term for."""

from collections.abc import Iterator

from relayauth.review.project import Project


def unencoded(old: Project, new: Project) -> Iterator[str]:
    """The entries of the manifests that differ between the two sides.

    Each is given by its name alone, since a value may be a secret.
    """
    shared = old.manifest.keys() & new.manifest.keys()  # any other has its key in the config named
    yield from sorted(name for name in shared if old.manifest[name] != new.manifest[name])
    for variant in sorted(old.served.keys() | new.served.keys()):
        name, label = variant
        if name not in old.operations or name not in new.operations:
            continue  # the solver shows whether anyone can use it
        if not (_is_permitted(old, name) or _is_permitted(new, name)):
            continue
        title = name if label == name.removeprefix("prompt:") else f"{name} ({label})"
        if variant not in new.served:
            yield f"{title}: it is no longer offered"
            continue
        # A version or an address that is new is held against what a caller had before.
        highest = next(key for key, other in old.variants.items() if other is old.operations[name])
        was, now = old.served.get(variant) or old.served.get(highest, {}), new.served[variant]
        yield from (f"{title}: {fact}" for fact in now if fact in was and was[fact] != now[fact])


def _is_permitted(project: Project, name: str) -> bool:
    variants = (operation for (action, _), operation in project.variants.items() if action == name)
    actions = (project.engine.actions(variant).described for variant in variants)
    return any(policy.permits for action in actions for policy in action.all_policies)
