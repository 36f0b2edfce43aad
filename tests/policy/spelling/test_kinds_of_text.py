"""Each path, address and URL has one spelling, or none if two readers could disagree on it."""

import posixpath

import httpx2
import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayauth.core.values import UnfitError
from relayauth.policy.spelling.kinds import host_of, spell


@pytest.mark.parametrize(
    ("kind", "text", "spelt"),
    [
        ("path", "/data//public/./a/", "/data/public/a"),
        ("path", "./.env/.", ".env"),
        ("path", "/cafe\u0301", "/caf\u00e9"),
        ("path", "a..b/100%", "a..b/100%"),
        ("email", "Ann@Example.COM.", "ann@example.com"),
        ("email", "Ann Lee <ann+x@b\u00fccher.example>", "ann+x@xn--bcher-kva.example"),
        ("url", "HTTPS://Example.com.:443//%61dmin#top", "https://example.com/admin"),
        ("url", "http://[0:0::1]:81", "http://[::1]:81/"),
        ("number", "007.50", "7.5"),
        ("number", "7e2", "700"),
    ],
)
def test_the_one_spelling(kind, text, spelt):
    assert spell(kind, text) == spell(kind, spelt) == spelt


@pytest.mark.parametrize(
    ("kind", "text", "why"),
    [
        ("path", "/data/public/../hr", r"has \.\."),
        ("path", "a\\b", "backslash"),
        ("path", "a/%2e%2e/b", "percent-encoded"),
        ("path", "a\0.txt", "control character"),
        ("path", "~/.ssh", "begins with ~"),
        ("path", ".env ", "space"),
        ("email", "a@evil.example, b@acme.example", "not exactly one"),
        ("email", '"a@evil.example"@acme.example', "not exactly one"),
        ("email", "a%evil.example@acme.example", "not exactly one"),
        ("email", "a@acme.example\nBcc: b@evil.example", "not exactly one"),
        ("url", "https://acme.example@evil.example/", "user name"),
        ("url", "https://evil.example\\.acme.example/", "backslash"),
        ("url", "https://fa\u00df.example/", "two ways"),
        ("url", "http://0x7f.1/", "four decimal numbers"),
        ("url", "acme.example/a", "scheme and a host"),
    ],
)
def test_text_that_two_readers_could_take_in_two_ways_is_refused(kind, text, why):
    with pytest.raises(UnfitError, match=why):
        spell(kind, text)


def made_of(*pieces):
    return st.lists(st.sampled_from(pieces), min_size=1, max_size=8).map("".join)


@given(made_of("/", ".", "..", "a", "b", " "))
def test_a_path_leads_where_its_spelling_does(text):
    try:
        spelt = spell("path", text)
    except UnfitError:
        return
    assert spelt == posixpath.normpath(text).replace("//", "/")


@given(made_of("/", ".", "a", "B", "@", ":", "80", "#", "?", "%41", "\\", "\u00fc", "\u3002"))
def test_the_host_of_a_url_is_the_one_that_an_http_client_would_call(rest):
    try:
        host, called = host_of("url", spell("url", f"http://{rest}")), httpx2.URL(f"http://{rest}")
    except (UnfitError, httpx2.InvalidURL):
        return
    assert host == called.raw_host.decode().removesuffix(".")
