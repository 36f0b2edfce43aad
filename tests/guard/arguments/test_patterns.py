"""Whatever an ECMAScript engine or Python matches, we match, and nothing else."""

import functools
import os
import random
import re
import warnings

import regress

from relayauth.guard.arguments.json_schema import first_fault, validator_of

ATOMS = [
    *(
        "a",
        "é",
        "😀",
        "-",
        ".",
        r"\.",
        r"\d",
        r"\D",
        r"\w",
        r"\W",
        r"\s",
        r"\S",
        r"\p{L}",
        r"\P{Lu}",
    ),
    *(r"\p{Script=Greek}", r"\u{1F600}", r"\uD83D\uDE00", r"\u00e9", r"\x41", r"\cJ", r"\n", r"\/"),
    *(
        "[^]",
        "[]",
        "[a-c]",
        "[^a-c]",
        "[[a]",
        "[a&&b]",
        "[a||b]",
        "[+--]",
        "[a-]",
        r"[\w-]",
        r"[\]a]",
    ),
    *(
        r"[\W\d]",
        r"[^\S\n]",
        r"[^\W_]",
        r"[\p{L} ]",
        r"[\b]",
        r"[\u{1F600}-\u{1F602}]",
        r"[\w-.]",
        r"[\--/]",
    ),
    *("(a|é)", "(?:-|1)", r"(?<n>.)\k<n>", r"(.)\1"),
]
CHECKS = ["^", "$", r"\b", r"\B", "(?=a)", r"(?!\d)", "(?<=a)", r"(?<!\w)"]
TEXT = "aabcAéΩ😀1٣_-.,/[]&| \n\r\ufeff\u2028\x1c\x08"


def matches(pattern, text):
    return first_fault(_validator(pattern), text) is None


@functools.lru_cache
def _validator(pattern):
    return validator_of({"pattern": pattern})


def test_a_dialect_holds_for_the_whole_schema():
    validator = validator_of({"not": {"pattern": r"^\w+$"}, "multipleOf": 0.00001})
    assert [first_fault(validator, one) is None for one in ("é", "e", 1.5e-6)] == [
        True,
        False,
        False,
    ]
    assert first_fault(validator_of({"multipleOf": 0.00001}), 1) is None


def test_a_pattern_too_large_to_compile_is_left_to_the_tool():
    for one in (
        "(?:a{200})(?#){200}",
        "(?x)(?:a{200}) {200}",
        "(?:a{0000000000200}){0000000000200}",
    ):
        assert matches(one, "b"), one
    assert [matches(one, "b") for one in ("^(?:a{2000}){2000}$", "^(?:a{20}){20}$")] == [
        True,
        False,
    ]


def as_ecmascript(pattern, text):
    try:
        return regress.Regex(pattern, "u").find(text) is not None
    except regress.RegressError:
        return None


def as_python(pattern, text):
    with warnings.catch_warnings(action="ignore"):
        try:
            return re.search(pattern, text) is not None
        except re.error:
            return None


def test_generated_patterns():
    rng, taken, refused = random.Random(1), 0, 0
    for _ in range(int(os.environ.get("SEEDS", 600))):
        parts = [
            rng.choice(CHECKS)
            if rng.random() < 0.25
            else rng.choice(ATOMS) + rng.choice(["", "", "+", "?", "{2}", "*?"])
            for _ in range(rng.randint(1, 3))
        ]
        pattern = rng.choice(["{}", "^{}$"]).format("".join(parts))
        for _ in range(25):
            text = "".join(rng.choices(TEXT, k=rng.randint(0, 3)))
            theirs, ours = (
                (as_ecmascript(pattern, text), as_python(pattern, text)),
                matches(pattern, text),
            )
            # Python's \s has four control characters that no standard counts.
            if theirs[0] or (theirs[1] and "\x1c" not in text and text):
                taken += 1
                assert ours, (pattern, text)
            elif theirs == (False, False) and "\x1c" not in text and text:
                refused += 1
                assert not ours, (pattern, text)
    assert min(taken, refused) > 1000


def test_counts_that_follow_one_another_are_not_too_large():
    key = "(?x)^[0-9a-f]{8}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{4}-[0-9a-f]{12}$"
    for one in (
        key,
        "^a{200} {200}$",
        "^a{40}(?#sha):a{40}$",
        r"^\d{3}-\d{3}-\d{4} \(?ext \d{4}\)? [A-Z]{4}$",
    ):
        assert not matches(one, "b"), one
    for one in ("(?x)(?:a{2 0 0}){2 0 0}", "(?x)(?:a{#\n200}){#\n200}", "(?V1x)(?:a{200}) {200}"):
        assert matches(one, "b"), one
