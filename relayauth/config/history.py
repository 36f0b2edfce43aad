"""The `history` section: what is remembered of earlier calls and rows, for policies to read."""

from functools import cached_property
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from relayauth.config.fields import Duration, Many, Section, Text
from relayauth.config.limits import HISTORY_DAYS
from relayauth.errors import did_you_mean

_ROWS = "row:view"
_KEY_PARTS = ("subject", "client", "resource", "session")


def _is_below(text: str, root: str) -> bool:
    first, *steps = text.split(".")
    return first == root and bool(steps) and all(steps)


def _input_or_result(text: str) -> str:
    if not (text == "result" or _is_below(text, "input") or _is_below(text, "result")):
        example = text.removeprefix("context.").removeprefix("input.").strip(".") or "amount"
        if example.startswith("hosts."):
            raise ValueError("a history cannot collect hosts, but only the addresses themselves")
        raise ValueError(f'"{text}" must begin with input. or result., as in input.{example}')
    return text


def _key_part(text: str) -> str:
    if text not in _KEY_PARTS and not _is_below(text, "input"):
        hint = "; write [] for the whole tenant" if text == "tenant" else ""
        hint = hint or did_you_mean(text, _KEY_PARTS)
        raise ValueError(f'"{text}" is not one of {", ".join(_KEY_PARTS)} and input.PATH{hint}')
    return text


def _not_too_long(seconds: float) -> float:
    if not 0 < seconds <= HISTORY_DAYS * 86400:
        raise ValueError(f"a window must be longer than 0, and at most {HISTORY_DAYS} days")
    return seconds


class History(Section):
    """A count, a sum or a set over a sliding window. Policies read it as `context.history.NAME`."""

    of: Many[Text] = Field(
        min_length=1,
        description="What is recorded: calls of these tools, patterns, `tag:NAME`, "
        "`prompt:NAME` or `resource:NAME`; or, with "
        "`row:view`, the rows that a caller was given.",
    )
    within: Annotated[Duration, AfterValidator(_not_too_long)] = Field(
        description="The length of the sliding window, up to 90 days."
    )
    sum: Annotated[Text, AfterValidator(_input_or_result)] | None = Field(
        default=None, description="The number to add up, as `input.PATH` or `result.PATH`."
    )
    values: Annotated[Text, AfterValidator(_input_or_result)] | None = Field(
        default=None,
        description="The text to collect in a set, as `input.PATH` or `result.PATH`. With neither "
        "`sum` nor `values`, the history is a count.",
    )
    when: Text | None = Field(
        default=None, description="A Cedar condition that a call or a row must meet to count."
    )
    per: Many[Annotated[Text, AfterValidator(_key_part)]] = Field(
        default=("subject",),
        description="What each separate value belongs to, within the tenant: any of `subject`, "
        "`client`, `resource`, `session` and `input.PATH`. With `[]`, the whole tenant shares one "
        "value.",
    )
    succeeded: bool = Field(
        default=False, description="Whether only the calls that ended with no error count."
    )
    since: Many[Text] = Field(
        default=(), description="Tools whose success starts the value afresh."
    )

    @cached_property
    def kind(self) -> Literal["count", "sum", "values"]:
        return "sum" if self.sum else "values" if self.values else "count"

    @cached_property
    def is_of_rows(self) -> bool:
        return _ROWS in self.of

    @cached_property
    def argument(self) -> str | None:
        """The argument that is added up or collected, as a dotted path."""
        root, _, path = (self.sum or self.values or "").partition(".")
        return path if root == "input" else None

    @cached_property
    def result_path(self) -> tuple[str, ...] | None:
        """Where a result, or each of its rows, has what is added up or collected."""
        root, *path = (self.sum or self.values or "").split(".")
        return tuple(step.removesuffix("[]") for step in path) if root == "result" else None

    @cached_property
    def key_arguments(self) -> tuple[str, ...]:
        return tuple(part.removeprefix("input.") for part in self.per if part not in _KEY_PARTS)

    @cached_property
    def waits_for_the_result(self) -> bool:
        """Whether this history is recorded after a call has run.

        Otherwise it is recorded before.
        """
        return self.succeeded or self.is_of_rows or self.result_path is not None

    @field_validator("per", "since", mode="before")
    @classmethod
    def _not_left_blank(cls, value: Any) -> Any:
        """Refuse a key that has no value.

        A forgotten value must not turn one person's history into the whole tenant's.
        """
        if value == {}:
            raise ValueError("needs a value")
        return value

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.sum and self.values:
            raise ValueError("give sum or values, and not both")
        if _ROWS in self.since:
            raise ValueError(f"since names tools, and {_ROWS} is none")
        if self.is_of_rows and len(self.of) > 1:
            raise ValueError(f"{_ROWS} cannot be counted together with tools; use two histories")
        if self.is_of_rows and (self.argument or self.key_arguments or self.result_path == ()):
            raise ValueError("a row has no input; name one of its fields as result.FIELD")
        if (
            self.waits_for_the_result
            and "succeeded" in self.model_fields_set
            and not self.succeeded
        ):
            raise ValueError("only a call that succeeded has a result; leave succeeded out")
        return self
