"""The optional authorization server and its pages."""

from relayauth.errors import require_extra
from relayauth.guard.install import Installed


def attach(installed: Installed) -> None:
    require_extra("consent", "jinja2", "the consent server")
