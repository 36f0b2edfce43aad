"""What a caller's client can do, as far as an upstream is told of it.

The list is closed. Roots are not on it, since a server widens its reach with them.
"""

from typing import Any, NamedTuple

from mcp_types import ClientCapabilities

from relayauth.gateway.sessions.messages import Members

TASKS_EXTENSION = "io.modelcontextprotocol/tasks"

_APPS_EXTENSION = "io.modelcontextprotocol/ui"
_APPS_TYPE = "text/html;profile=mcp-app"
_MODES = {"elicitation": ("form", "url"), "sampling": ("context", "tools")}


class Abilities(NamedTuple):
    """The era and the capabilities of a caller's client that are passed on to an upstream."""

    is_legacy: bool = False
    questions: frozenset[tuple[str, ...]] = frozenset()
    """The capabilities for questions, each as its path, such as `("elicitation", "url")`."""
    shows_apps: bool = False
    follows_tasks: bool = False
    """Whether the client declares the tasks extension of the modern era."""

    @classmethod
    def of(cls, declared: ClientCapabilities | None, *, is_legacy: bool) -> "Abilities":
        if declared is None or not (
            declared.elicitation or declared.sampling or declared.extensions
        ):
            return cls(is_legacy)
        questions: list[tuple[str, ...]] = []
        for name, modes in _MODES.items():
            if (capability := getattr(declared, name)) is not None:
                questions.append((name,))
                questions += [(name, m) for m in modes if getattr(capability, m) is not None]
        extensions = declared.extensions or {}
        shown = extensions.get(_APPS_EXTENSION, {}).get("mimeTypes")
        shows_apps = isinstance(shown, list) and _APPS_TYPE in shown
        follows_tasks = TASKS_EXTENSION in extensions and not is_legacy
        return cls(is_legacy, frozenset(questions), shows_apps, follows_tasks)

    def without_questions(self) -> "Abilities":
        return self._replace(questions=frozenset()) if self.questions else self

    def without_tasks(self) -> "Abilities":
        return self._replace(follows_tasks=False) if self.follows_tasks else self

    def as_capabilities(self) -> Members:
        capabilities: Members = {}
        for name, *modes in sorted(self.questions):
            capabilities.setdefault(name, {}).update({mode: {} for mode in modes})
        if self.shows_apps:
            capabilities["extensions"] = {_APPS_EXTENSION: {"mimeTypes": [_APPS_TYPE]}}
        if self.follows_tasks:
            capabilities.setdefault("extensions", {})[TASKS_EXTENSION] = {}
        return capabilities

    def lacking_for(self, method: Any, params: Members) -> Members | None:
        """Return the capabilities that a question needs and the client lacks.

        Return None for a question that is never relayed.
        """
        needed: tuple[str, ...]
        if method == "elicitation/create" and params.get("mode") in (None, "form", "url"):
            needed = ("elicitation", "url" if params.get("mode") == "url" else "form")
        elif method == "sampling/createMessage":
            uses_tools = params.get("tools") is not None or params.get("toolChoice") is not None
            needed = ("sampling", "tools") if uses_tools else ("sampling",)
        else:
            return None
        declared = set(self.questions)
        if ("elicitation",) in declared and ("elicitation", "url") not in declared:
            declared.add(("elicitation", "form"))  # with no mode named, forms are meant
        return {} if needed in declared else {needed[0]: {mode: {} for mode in needed[1:]}}


NO_ABILITIES = Abilities()
