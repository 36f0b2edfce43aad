"""A pattern that matches some spelling of a value matches its one spelling, once respelt."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from relayauth.core.values import UnfitError
from relayauth.policy.plans.operators import like
from relayauth.policy.spelling.kinds import spell
from relayauth.policy.spelling.patterns import excluded_patterns, respelt_patterns


def matches(kind, pattern, text, *, denies=True):
    matching, excluded = (
        any(
            like(spell(kind, text), one)
            for one in made(kind, (*pattern.split("*"),), denies=denies)
        )
        for made in (respelt_patterns, excluded_patterns)
    )
    return matching and not excluded


@pytest.mark.parametrize(
    ("kind", "pattern", "denied", "other"),
    [
        ("path", "*/.git/*", "./.git/config", "a.git/config"),
        ("path", "/data//hr/*", "/data/hr", "/data/hrs"),
        ("path", "./logs/*/", "logs/a/", "a/logs/a"),
        (
            "url",
            "https://wiki.example/Geh\u00e4lter*",
            "https://wiki.example/Geh%c3%a4lter",
            "https://wiki.example/G",
        ),
        ("url", "*/HR Files/*", "https://a.example/HR%20Files/a", "https://a.example/HR/a"),
        (
            "url",
            "https://*.b\u00fccher.example/*",
            "https://hr.xn--bcher-kva.example",
            "https://hr.example",
        ),
        ("url", "https://*.a.example:443/*", "https://hr.a.example/", "https://hr.a.example:8/"),
        ("url", "https://a.example:*", "https://a.example:443/x", "https://a.examples/"),
        (
            "url",
            "https://a.example/admin/*",
            "https://a.example/admin?x",
            "https://a.example/admins",
        ),
        ("url", "*Evil.example*", "https://EVIL.example/", "https://a.example/"),
        ("email", "*b\u00fccher.example", "a@HANDB\u00dcCHER.example", "a@books.example"),
        ("email", "*@B\u00fccher.*", "a@b\u00fccher.example", "a@books.example"),
    ],
)
def test_a_denying_pattern_holds(kind, pattern, denied, other):
    assert matches(kind, pattern, denied) and not matches(kind, pattern, other)


@pytest.mark.parametrize(
    ("kind", "pattern", "text"),
    [
        ("path", "*//*", "/srv/a"),
        ("path", "*/*", "a"),
        ("url", "https://*.a.example:*", "https://evil.example/x.a.example/"),
        ("url", "https://*.a.example:443/*", "https://evil.example/.a.example/x"),
        ("url", "https://*:443/public/*", "https://h.example/admin/public/x"),
        ("url", "https://*:443/public/*", "https://h.example:8443/public/x"),
        ("url", "https://*:443/*", "https://h.example:8443/x"),
        ("url", "*.PDF", "https://a.example/a.pdf"),
        ("url", "https://a.example/docs/*", "https://a.example/docs"),
        ("email", "*b\u00fccher.example", "a@m\u00fcller.example"),
    ],
)
def test_an_allowing_pattern_is_not_widened(kind, pattern, text):
    assert not matches(kind, pattern, text, denies=False)


def test_an_allowing_pattern_may_name_the_default_port():
    assert matches("url", "https://*.a.example:443/*", "https://b.a.example:443/", denies=False)
    assert matches("url", "https://*:443/*", "https://h.example:443/a/b", denies=False)
    assert matches("url", "https://*:443/public/*", "https://h.example/public/a/b", denies=False)


@given(st.lists(st.sampled_from(["/", "./", "a", ".b", "/c/"]), min_size=1, max_size=6), st.data())
def test_a_pattern_made_from_a_path_matches_its_one_spelling(pieces, data):
    text = "".join(pieces)
    is_name = [piece in ("a", ".b") for piece in pieces]
    wild = [name and data.draw(st.booleans()) for name in is_name]
    pattern = "".join(
        "*" if is_wild else piece for piece, is_wild in zip(pieces, wild, strict=True)
    )
    try:
        spell("path", text)
    except UnfitError:
        return
    if pattern.strip("./*"):  # any other asks only how the path is written
        assert matches("path", pattern, text)
