import codecs
import json
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st
from ruamel.yaml import YAML

from relayauth import ConfigError, RelayAuth
from relayauth.config.load import load_settings, read_settings
from relayauth.policy.cedar.files import read_policies
from tests.harness import ROOT, write_project
from tests.strategies import JSON

BASE = "resource: https://mcp.example.com/mcp\ntenants:\n  acme:\n    issuer: https://sso.example.com\n"


@pytest.fixture(autouse=True)
def _in_the_project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def faults(folder, config, policies=""):
    with pytest.raises(ConfigError) as caught:
        RelayAuth.from_file(write_project(folder, config, policies))
    return str(caught.value).splitlines()


def test_all_faults_come_at_once_with_file_and_line(tmp_path):
    (tmp_path / "tenants").mkdir()
    (tmp_path / "tenants" / "acme.yaml").write_text(
        "issuer: https://a.example\naudiance: x\nclient_id: ${NOT_SET}\n"
    )
    config = "resource: https://mcp.example.com\ntenants: tenants\ntools:\n  list:\n    rows: Rul\n    scope: a\nentities: {Rule: {}}\n"
    assert faults(tmp_path, config, "\npermit (principal, action);") == [
        "cedar/policies.cedar:2: this policy is missing the `resource` variable in the scope",
        'relayauth.yaml:5: "Rul" is not declared under entities; did you mean "Rule"?',
        'relayauth.yaml:6: unknown key "scope"; did you mean "scopes"?',
        'tenants/acme.yaml:2: unknown key "audiance"; did you mean "audience"?',
        "tenants/acme.yaml:3: the environment variable NOT_SET is not set",
    ]


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        ("", '1: "resource" is missing'),
        ("- a", "1: the file must be a mapping"),
        ("resource: https://a.example\ntenants:\n", "2: there is no tenant"),
        (
            BASE.replace("https://mcp", "http://mcp"),
            '1: resource: "http://mcp.example.com/mcp" is plain http',
        ),
        (BASE + "    issuer: again\n", '5: the key "issuer" is repeated: lines 4 and 5'),
        (BASE + "\tverify: jwt\n", "5: not valid YAML"),
        (BASE + "    verify:\xa0jwt\n    provider: okta\n", "on line 5 is a no-break space"),
        (BASE + "    provider: keycloack\n", 'did you mean "keycloak"?'),
        (BASE + "    verify: []\n", "5: tenants.acme.verify needs a value"),
        (BASE + "    audience:\n", "5: tenants.acme.audience needs a value"),
        (BASE + "    cache_ttl: soon\n", '"soon" is not a duration'),
        (BASE + "    cache_ttl:\n", "5: tenants.acme.cache_ttl: needs a value"),
        (
            BASE + "    jwks_uri: http://sso.example.com/keys\n",
            '5: tenants.acme.jwks_uri: "http://sso.example.com/keys" is plain http',
        ),
        (BASE + "    shared_secret: short\n", "needs at least 32 characters"),
        (BASE + "    ca_file: absent.pem\n", "5: ca_file: there is no file"),
        (BASE + "    claims: {roles: 'a[?'}\n", '5: "a[?" is not a JMESPath expression'),
        (
            BASE + "    claims: {entitlements: {apps: x}}\n",
            '5: "apps" is not in principal.entitlements',
        ),
        (BASE + "    clients: {a: {denied_resources: '/srv/*/.ssh'}}\n", "has * or .."),
        (BASE + "scopes: {connect: a b}\n", "'a b' is not one scope"),
        (
            BASE + "tools: {a: {scopes: [[], [a]]}}\n",
            "an empty group would let every token through",
        ),
        (BASE + "tools: {a: {rows: }}\n", "5: tools.a.rows: needs a value"),
        (BASE + "tools: {a: {scopes: }}\n", "5: tools.a.scopes: needs a value"),
        (BASE + "tools: {a: {rate_limit: 10}}\n", "write calls per duration"),
        (
            BASE + "entities: {A: {attributes: {b: Lng}}}\n",
            '5: unknown type "Lng"; did you mean "Long"?',
        ),
        (BASE + "entities: {User: {}}\n", '5: "User" is a built-in type'),
        (BASE + "state: postgres://db\n", "give a file's path, or a redis://"),
        (BASE + "policies: absent\n", "absent: cannot be read"),
        (BASE + "x: " + "[" * 70 + "]" * 70, "nested past the limit of 64"),
        (BASE + "x: &x [*x]\n", "nested past the limit of 64"),
        (BASE + "#" * 10 * 1024 * 1024, "over the limit of 10 MiB"),
    ],
    ids=lambda value: value[-40:],
)
def test_a_fault_is_named(tmp_path, config, expected):
    found = faults(tmp_path, config)
    assert expected in found[0], found


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        (
            BASE + "  other: {issuer: 'https://sso.example.com'}\n",
            '5: tenant "acme" has the issuer',
        ),
        (BASE + "  a/b: {issuer: 'https://b.example'}\n", '5: tenant name "a/b"'),
        (BASE + "  b: {issuer: not-a-url}\n", "give jwks_uri, or an issuer to discover it from"),
    ],
)
def test_a_fault_of_a_second_tenant_is_named(tmp_path, config, expected):
    with pytest.raises(ConfigError) as caught:
        load_settings(write_project(tmp_path, config))
    assert expected in str(caught.value)


def test_a_policy_file_past_the_limit_is_refused(tmp_path):
    assert faults(tmp_path, BASE, " " * (10 * 1024 * 1024 + 1)) == [
        "cedar/policies.cedar: is over the limit of 10 MiB for one file"
    ]


def test_values_mean_what_was_typed(tmp_path, monkeypatch):
    monkeypatch.setenv("SECRET", "a: b\n#c")
    config = BASE + (
        "    audience: 007\n    cache_ttl: 5m\n    client_id: ${UNSET:-no}\n    client_secret: ${SECRET}\n"
        "    clients:\n      no: &reader {max_scopes: 1e3}\n      0x1F: {<<: *reader}\n      null: {max_scopes: }\n"
        "tools: {a: {scopes: [x, y], rate_limit: 10/minute}, b: {scopes: [[x], y]}}\n"
    )
    settings = load_settings(write_project(tmp_path / "below", config))
    tenant = settings.tenants["acme"]
    assert (tenant.audience, tenant.cache_ttl, tenant.client_id) == (("007",), 300, "no")
    assert tenant.client_secret.get_secret_value() == "a: b\n#c"
    assert {name: one.max_scopes for name, one in tenant.clients.items()} == {
        "no": ("1e3",),
        "0x1F": ("1e3",),
        "null": (),
    }
    assert [tool.scopes for tool in settings.tools.values()] == [(("x", "y"),), (("x",), ("y",))]
    assert (settings.tools["a"].rate_limit.per, settings.policies) == (
        60,
        tmp_path / "below" / "cedar",
    )
    assert "#c" not in repr(settings)


def test_an_empty_clients_key_lets_no_client_in(tmp_path):
    assert (
        load_settings(write_project(tmp_path, BASE + "    clients:\n")).tenants["acme"].clients
        == {}
    )


SAVED_AS = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-le"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "decomposed accents": lambda text: unicodedata.normalize("NFD", text).encode(),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them_give_the_same_result(tmp_path, form):
    config, policy = (
        BASE + "principal: {roles: {rédacteur: []}}\n",
        '// é\npermit (principal in Role::"rédacteur", action, resource);\n',
    )
    path = write_project(tmp_path, config, policy)
    clean = load_settings(path).principal, read_policies(tmp_path / "cedar").version
    path.write_bytes(SAVED_AS[form](config))
    (tmp_path / "cedar" / "policies.cedar").write_bytes(SAVED_AS[form](policy))
    assert (load_settings(path).principal, read_policies(tmp_path / "cedar").version) == clean


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (path := tmp_path / "relayauth.yaml").write_bytes((BASE + "# é\n").encode("cp1252"))
    with pytest.raises(
        ConfigError, match=r"relayauth\.yaml:5: byte 0xe9 is not utf-8; save the file as UTF-8"
    ):
        load_settings(path)


def places(value, path=()):
    items = (
        value.items()
        if isinstance(value, dict)
        else enumerate(value)
        if isinstance(value, list)
        else ()
    )
    return [path] * bool(path) + [
        place for key, item in items for place in places(item, (*path, key))
    ]


@pytest.fixture(scope="module")
def example():
    data = YAML(typ="safe").load(ROOT / "examples" / "firewall" / "relayauth.yaml")
    data["tenants"]["acme"] |= {
        "clients": {"a": {"max_scopes": ["a"], "allowed_resources": ["/a"]}},
        "ca_file": "a",
        "cache_ttl": 1,
        "jwks_uri": ["https://a"],
    }
    data["tools"]["reset_firewall"] |= {
        "rate_limit": {"calls": 1, "per": 1},
        "bind": {"argument": "a"},
    }
    return data | {"allowed_origins": ["https://a"]}


@given(data=st.data(), value=JSON | st.sampled_from(["~nobody-here/x", "http://[", "https://a:b"]))
def test_any_value_in_any_place_gives_settings_or_findings(tmp_path, example, data, value):
    config = target = json.loads(json.dumps(example))
    *parents, last = data.draw(st.sampled_from(places(example)))
    for key in parents:
        target = target[key]
    target[last] = value
    reading = read_settings(write_project(tmp_path, config))
    assert reading.settings or reading.findings
    assert all(finding.file and finding.message for finding in reading.findings)


def _merges():
    levels = (f"m{n}: &m{n} {{<<: [{', '.join([f'*m{n - 1}'] * 80)}]}}" for n in range(1, 5))
    return "m0: &m0 {a: 1}\n" + "\n".join(levels)


@pytest.mark.parametrize(
    "text",
    [
        _merges(),
        f"a: &a {'x' * 15_000}\nb: &b [{'*a,' * 900}]\nc: [{'*b,' * 900}]",
        f"a: &a [{'1,' * 900}]\nb: [{'*a,' * 900}]",
    ],
    ids=["merge keys", "long text", "many values"],
)
def test_aliases_that_multiply_a_file_are_refused_by_name(tmp_path, text):
    with pytest.raises(ConfigError, match=r"yaml:\d+: its aliases and merge keys copy more than"):
        load_settings(write_project(tmp_path, text))
