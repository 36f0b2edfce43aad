"""The answer to `relayauth access --unused` as one HTML page, which loads and runs nothing."""

import base64
import hashlib
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from relayauth.errors import printable
from relayauth.policy.plans.words import counted, listed
from relayauth.review.access.unused import wording

_TOOLS_IN_A_GRID = 12
"""So many columns fit on a printed page. More tools get further grids."""


def unused_as_html(report: dict[str, Any]) -> str:
    loader = PackageLoader("relayauth.review.access.unused")
    templates = Environment(
        loader=loader,
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_visible,
    )
    style = loader.get_source(templates, "review.css")[0]
    style_hash = base64.b64encode(hashlib.sha256(style.encode()).digest()).decode()
    tools, size = report["tools"], _TOOLS_IN_A_GRID
    return templates.get_template("review.html").render(
        report=report,
        grids=[tools[start : start + size] for start in range(0, len(tools), size)],
        style=style,
        style_hash=style_hash,
        wording=wording,
        counted=counted,
        listed=listed,
    )


def _visible(value: object) -> object:
    """Escape the invisible and direction-changing characters in a text for the page.

    A name must not reorder the text around it, or hide behind characters that do not show.
    """
    return printable(value) if type(value) is str else value
