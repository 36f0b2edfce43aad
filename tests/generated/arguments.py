"""The arguments that a generated tool may take, with what each value means to a policy's author."""

import dataclasses
import enum
import posixpath
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from email.utils import getaddresses
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import unquote, urlsplit
from uuid import UUID

import pydantic
from pydantic import AfterValidator, Field
from typing_extensions import TypedDict

ONE, TWO = "3f2b8c1e-9a4d-4e7b-8c5a-1d2e3f4a5b6c", "a0b1c2d3-e4f5-4a6b-9c8d-7e6f5a4b3c2d"


@dataclass(frozen=True)
class Argument:
    label: str
    annotation: Any
    meaning: Callable[[Any], Any]
    """From the value that the function gets to Cedar's JSON."""
    plain: list
    """Values that a call must be allowed with, if the policies allow their meaning."""
    tests: list
    """Cedar conditions on `$x`. A pair is the condition as written, and as it is meant."""
    coerced: tuple = ()
    """Values that only the tool's own validation turns into the right ones."""
    doubtful: tuple = ()
    """Values that may be refused whatever the policies say."""
    ids: tuple = ()
    """If the argument can name an entity: ids as a person may write them, each with its meaning."""
    kind: str | None = None
    """Its entry under `arguments`."""
    hosts: Callable[[Any], list] | None = None
    steps: tuple = ()
    """The keys that lead from the parameter to the value that is tested."""
    needs_its_function: bool = False
    """Whether only the function's validators show its value, so that no proxy can stand before it."""
    respelt: Callable[[str], str] | None = None
    """For a free text that is compared with an argument of some kind: what it means as that kind."""


class Tier(enum.Enum):
    FREE = "free"
    PAID = "paid"


def _extension(name, text):
    return {"__extn": {"fn": name, "arg": text}}


def _number_as_id(value):
    return f"{Decimal(str(value)).normalize():f}"


def _path(value):
    return posixpath.normpath("/" + str(value).lstrip("/"))


def _mailboxes(value):
    texts = value if isinstance(value, list) else [value]
    return [address.lower().rstrip(".") for _, address in getaddresses(texts)]


def _domains(value):
    return [address.rpartition("@")[2] for address in _mailboxes(value)]


def _host(url):
    return urlsplit(url.replace("\\", "/")).hostname.rstrip(".")


def _url(url):
    return f"https://{_host(url)}{_path(unquote(urlsplit(url).path))}"


_PATHS = ["/data/public/a.txt", "/data/hr/pay", "/data/public/.env", "/data/public/.env/"]
_PATHS += ["/data//hr/./pay", "/repos/payroll", "/repos/payroll/"]
_PATH = Argument(
    "path",
    str,
    _path,
    _PATHS,
    ['!($x like "/data/public/*")', '$x like "*.env"', '$x like "/data/hr/*"'],
    doubtful=("/data/public/../hr/pay",),
    ids=(("/repos/payroll", "/repos/payroll"), ("/repos/payroll/", "/repos/payroll")),
    kind="path",
)
_OUTSIDE = '!["acme.example"].containsAll($hosts)'


def _tidied(text):
    return text.strip().lower()


def scalars(has_a_third_choice):
    choices = Literal["staging", "production"]
    if has_a_third_choice:
        choices = Literal["staging", "production", "canary"]
    tidy = Annotated[
        str, AfterValidator((lambda text: text.strip()) if has_a_third_choice else _tidied)
    ]
    production = ['$x == "production"', '$x like "prod*"']
    environments = ["staging", "production"]
    return [
        Argument("text", str, str, environments, production, ids=(("production",) * 2,)),
        Argument("literal", choices, str, [*environments, "canary"], production),
        Argument("enum", Tier, lambda tier: tier.value, ["free", "paid"], ['$x == "paid"']),
        Argument(
            "validator",
            tidy,
            str,
            ["staging", "production", " PRODUCTION "],
            production,
            needs_its_function=True,
        ),
        Argument(
            "integer",
            int,
            int,
            [7, 22, 443],
            ["$x == 22", "$x > 100"],
            coerced=("22", " 2_2 ", "007"),
            ids=(("7", "7"), ("007", "7")),
        ),
        Argument("flag", bool, bool, [True, False], ["$x"], coerced=("yes",)),
        Argument(
            "float",
            float,
            lambda number: _extension("decimal", f"{number:.4f}"),
            [0.5, 100.25],
            ['$x.greaterThan(decimal("100.0"))'],
            coerced=("1e3",),
        ),
        Argument(
            "decimal id",
            Decimal,
            _number_as_id,
            ["7", "7.0", "7.50", "8"],
            [],
            ids=(("7", "7"), ("7.5", "7.5"), ("7.00", "7")),
        ),
        Argument(
            "number or text",
            int | str,
            lambda value: _number_as_id(value) if str(value)[0].isdigit() else value,
            [7, "7", 8, "seven"],
            [],
            doubtful=("007", "7.0"),
            ids=(("7", "7"),),
        ),
        Argument(
            "uuid",
            UUID,
            str,
            [ONE, TWO, ONE.upper()],
            [f'$x == "{ONE}"', (f'$x == "{ONE.upper()}"', f'$x == "{ONE}"')],
            doubtful=(ONE.replace("-", ""),),
            ids=((ONE, ONE), (ONE.upper(), ONE)),
        ),
        Argument(
            "time",
            datetime,
            lambda moment: _extension("datetime", f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"),
            ["2030-01-01T01:00:00+02:00", "2029-12-31T23:30:00-02:00"],
            ['$x > datetime("2030-01-01")'],
        ),
        Argument(
            "duration",
            timedelta,
            lambda duration: f"{duration.total_seconds():.0f} s",
            ["PT24H", "P1D", "P365D"],
            [('$x == "PT24H"', '$x == "86400 s"'), ('$x == "P365D"', '$x == "31536000 s"')],
        ),
        Argument(
            "time of day",
            time,
            lambda moment: f"{moment:%H.%M}",
            ["09:00:00Z", "09:00:00+00:00", "17:30:00Z"],
            [('$x == "09:00+00:00"', '$x == "09.00"')],
        ),
        Argument(
            "date",
            date,
            str,
            ["2030-01-01", "2031-06-30"],
            ['$x == "2030-01-01"', '$x like "2031-*"'],
            doubtful=("2030-01-01T00:00:00",),
            ids=(("2030-01-01",) * 2,),
        ),
        Argument("bytes", bytes, bytes.decode, environments, production),
        Argument(
            "address",
            IPv4Address,
            lambda address: _extension("ip", str(address)),
            ["10.1.2.3", "192.0.2.1"],
            ['$x.isInRange(ip("10.0.0.0/8"))'],
        ),
        Argument("list", list[str], list, [["a"], ["a", "urgent"], []], ['$x.contains("urgent")']),
        Argument("set", frozenset[int], sorted, [[1], [1, 22]], ["$x.containsAny([22, 23])"]),
        Argument("deque", deque[str], list, [["a"], ["urgent"]], ['$x.contains("urgent")']),
        Argument("tuple", tuple[str, ...], list, [["a"], ["urgent"]], ['$x.contains("urgent")']),
        _PATH,
        replace(_PATH, label="Path", annotation=Path),
        Argument(
            "email",
            str,
            lambda value: _mailboxes(value)[0],
            ["a@acme.example", "CEO@Acme.Example", "b@other.example", "Bo <b@other.example>"],
            [_OUTSIDE, ('$x == "Ceo@acme.example"', '$x == "ceo@acme.example"')],
            doubtful=("b@other.example, a@acme.example",),
            kind="email",
            hosts=_domains,
        ),
        Argument(
            "emails",
            list[str],
            _mailboxes,
            [["a@acme.example"], ["a@acme.example", "B@OTHER.example."], []],
            [_OUTSIDE, '$x.contains("b@other.example")'],
            doubtful=(["b@other.example,a@acme.example"],),
            kind="email",
            hosts=_domains,
        ),
        Argument(
            "url",
            str,
            _url,
            ["https://acme.example/a", "HTTPS://Acme.example.:443/%61dmin", "https://o.example/"],
            [
                _OUTSIDE,
                '$x like "https://acme.example/admin*"',
                (
                    '$x like "https://*ACME.example:443/%61d*"',
                    '$x like "https://*acme.example/ad*"',
                ),
            ],
            doubtful=("https://acme.example@o.example/", "https://acme.example/a/../admin"),
            kind="url",
            hosts=lambda url: [_host(url)],
        ),
    ]


def _inside(argument, label, annotation, key, read, default=()):
    def wrapped(values):
        return [{key: value} for value in values]

    return replace(
        argument,
        label=f"{argument.label} in {label}",
        annotation=annotation,
        meaning=lambda value: {key: argument.meaning(read(value))},
        plain=[*wrapped(argument.plain), *default],
        coerced=tuple(wrapped(argument.coerced)),
        doubtful=tuple(wrapped(argument.doubtful)),
        hosts=argument.hosts and (lambda value: argument.hosts(read(value))),
        steps=(key, *argument.steps),
        ids=() if argument.label == "decimal id" and "dict" in label else argument.ids,
    )


def _in_a_model(argument, name):
    model = pydantic.create_model(name, value=(argument.annotation, ...), note=(str, ""))
    return _inside(argument, "a model", model, "value", lambda held: held.value)


def _under_an_alias(argument, name):
    model = pydantic.create_model(name, value=(argument.annotation, Field(alias="theValue")))
    return _inside(argument, "an alias", model, "theValue", lambda held: held.value)


def _with_a_default(argument, name):
    default = pydantic.TypeAdapter(argument.annotation).validate_python(argument.plain[1])
    model = pydantic.create_model(name, value=(argument.annotation, default))
    return _inside(argument, "a default", model, "value", lambda held: held.value, [{}])


def _in_a_dataclass(argument, name):
    made = dataclasses.make_dataclass(name, [("value", argument.annotation)])
    return _inside(argument, "a dataclass", made, "value", lambda held: held.value)


def _in_a_typed_dict(argument, name):
    made = TypedDict(name, dict.fromkeys(["value"], argument.annotation))
    return _inside(argument, "a typed dict", made, "value", lambda held: held["value"])


def _in_a_root_model(argument, name):
    return replace(
        argument,
        label=f"{argument.label} in a root model",
        annotation=type(name, (pydantic.RootModel[argument.annotation],), {}),
        meaning=lambda held: argument.meaning(held.root),
        hosts=argument.hosts and (lambda held: argument.hosts(held.root)),
    )


def _or_none(argument, name):
    return replace(
        argument, label=f"{argument.label} or None", annotation=argument.annotation | None
    )


CONTAINERS = [
    _in_a_model,
    _under_an_alias,
    _with_a_default,
    _in_a_dataclass,
    _in_a_typed_dict,
    _in_a_root_model,
    _or_none,
]


_NOTES = {
    "path": ["/data/hr/pay", "/data//hr/./pay", "/repos/payroll/", "/repos/PRIVATE/"],
    "email": ["a@acme.example", "A@Acme.Example", "PRIVATE <c@acme.example>", "PRIVATE@o.example"],
    "url": ["https://acme.example/a", "HTTPS://acme.example:443/a", "https://x.example/#PRIVATE"],
}
MIXED_PATHS = [
    ('$x like "public/*"', '$x like "*/public/*"'),
    ('$x == "payroll"', '$x like "*/payroll"'),
]
"""Relative paths, and what a forbid means by them beside one that denies an absolute path."""


def text_with_a_note(random):
    """A path, address or URL, and a free text that sometimes holds the same in another spelling."""
    text = random.choice([one for one in scalars(False) if one.kind and one.label != "emails"])
    usual, *others = _NOTES[text.kind]
    note = Argument(
        f"a note beside {text.label}",
        str,
        str,
        ["see you soon", "PRIVATE plans", usual],
        ['$x like "*PRIVATE*"'],
        doubtful=tuple(others),
        respelt=lambda value: text.meaning(value) if value in _NOTES[text.kind] else value,
    )
    return text, note


def _refused(value):
    raise ValueError("this value is refused")


def with_a_stricter_validator(argument):
    return replace(argument, annotation=Annotated[argument.annotation, AfterValidator(_refused)])


_NO_CEDAR_TYPE = "Cedar has no type for it, so a policy can only test it with `has`"
_NO_JSON = "no JSON value is one"
_STRUCTURE = "it only holds other types, and hands on their values"
NOT_GENERATED = {
    **dict.fromkeys(("any", "none", "dict", "frozendict", "ordered-dict"), _NO_CEDAR_TYPE),
    **dict.fromkeys(("counter", "fraction"), _NO_CEDAR_TYPE),
    **dict.fromkeys(("complex", "generator"), "its value is unknown to policies, which then deny"),
    **dict.fromkeys(
        ("invalid", "missing-sentinel", "ellipsis", "is-subclass", "callable"), _NO_JSON
    ),
    **dict.fromkeys(("arguments", "arguments-v3", "call", "chain", "custom-error"), _STRUCTURE),
    **dict.fromkeys(("definitions", "definition-ref", "tagged-union", "named-tuple"), _STRUCTURE),
    **dict.fromkeys(
        ("set", "function-before", "function-wrap", "function-plain", "json"), _STRUCTURE
    ),
    **dict.fromkeys(("url", "multi-host-url"), "`check` asks for it to be declared as a url"),
}
"""Pydantic's types that no generated argument has, each with the reason."""


def any_argument(random, name, *, is_proxied, has_a_third_choice):
    menu = scalars(has_a_third_choice)
    argument = random.choice([one for one in menu if not (is_proxied and one.needs_its_function)])
    for depth in range(random.choice([0, 0, 0, 1, 1, 2])):
        argument = random.choice(CONTAINERS)(argument, f"Holds_{name}_{depth}")
    return argument
