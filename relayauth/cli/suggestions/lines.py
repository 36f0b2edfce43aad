"""What `whoami` suggests, as lines of YAML."""

import io
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedSeq

from relayauth.cli.suggestions.fitting import NEW_TENANT, Fitting, is_plain
from relayauth.cli.suggestions.presets import block_for_opaque
from relayauth.config.settings import Settings
from relayauth.errors import TokenRejectedError
from relayauth.identity.claims import TokenClaims
from relayauth.identity.token import parse
from relayauth.identity.verifier import Trace

_NOT_OF_THE_CONFIG = (
    "signature",
    "expired",
    "revoked",
    "sender_constrained",
    "inactive",
    "unavailable",
)


def suggest(settings: Settings, token: str, trace: Trace, refusal: str | None) -> str | None:
    """YAML to merge into the config, with comments; None if no other lines would fit better."""
    try:
        parsed = parse(token)
    except TokenRejectedError:
        return None
    if refusal in _NOT_OF_THE_CONFIG:
        return None
    if parsed is None and trace.sources is None:
        if refusal in ("issuer", "id_token"):  # X-Tenant is wanted, or another token
            return None
        note = "The token is opaque, so only its provider can read it. Fill in what is in capitals."
        return _as_yaml(trace.tenant or NEW_TENANT, block_for_opaque(token), [note])
    sources = trace.sources or TokenClaims(parsed.claims if parsed else {}, {}, {})
    if trace.tenant is None and not _is_a_new_issuer(settings, sources.token.get("iss")):
        return None
    fitting = Fitting(settings, trace.tenant, parsed, sources)
    if fitting.fit_preset(token, is_accepted=refusal is None):
        fitting.fit_audience()
        fitting.fit_clients()
        fitting.fit_claims()
    if not (fitting.lines or fitting.notes):
        return None
    if trace.sources is None and "signature" not in trace.passed and fitting.lines:
        warning = "This is the token's own word, unverified. Use it only if the issuer is yours."
        fitting.notes.insert(0, warning)
    return _as_yaml(fitting.name, fitting.lines, fitting.notes)


def _is_a_new_issuer(settings: Settings, issuer: object) -> bool:
    return is_plain(issuer) and not (settings.consent and issuer == settings.origin)


def _as_yaml(name: str, lines: dict[str, Any], notes: list[str]) -> str:
    text = io.StringIO("".join(f"# {note}\n" for note in notes))
    text.seek(0, io.SEEK_END)
    if lines:
        for key, value in lines.items():
            if isinstance(value, list):
                lines[key] = CommentedSeq(value)
                lines[key].fa.set_flow_style()
        writer = YAML()
        writer.width = 4096
        writer.dump({"tenants": {name: lines}}, text)
    return text.getvalue()
