"""The stored values that the row filter takes for unknown, as `Entities` does."""

from functools import partial
from itertools import product

import sqlalchemy as sa

from relayauth.policy.plans.row_fields import UnsupportedError
from relayauth.policy.plans.sql.dialects import Clause, is_a_usable_pattern, joined, matches
from relayauth.policy.plans.sql.fields import SqlField
from relayauth.policy.plans.sql.ranges import held_by_cedar, held_by_python
from relayauth.policy.spelling.kinds import spell_or_keep
from relayauth.policy.spelling.spellings import Pattern, Spellings

_LOOK_ALIKES = {" ": "\u00a0", "K": "\u212a", ";": "\u037e", "`": "\u1fef"}
"""The characters that become ASCII when accents are composed and spaces made plain, each under the
character that it becomes."""
_MOST_LOOK_ALIKES = 6


def of_any_row(field: SqlField, bare_subjects: frozenset[str]) -> SqlField:
    """The field with guards against the values that are unknown in any row.

    Those are a decimal that Cedar cannot hold, and a user who is named without their tenant.
    """
    if field.kind == "decimal":
        return field.guarded(*held_by_cedar(field))
    if field.declared.name == "User" and bare_subjects:
        return field.guarded(_is_none_of(field, set(bare_subjects)))
    return field


def of_a_loaded_row(
    field: SqlField, spellings: Spellings, name: str, choices: frozenset[object] | None
) -> SqlField:
    """The field with guards against the values that are unknown in a row that a source gives.

    `name` is the field's own. `choices` are the values that the tools' results list for it.
    """
    if field.kind in ("time", "date"):
        return field.guarded(*held_by_python(field))
    if choices is not None:
        field = field.guarded(_is_listed(field, choices))
    compared_as = field.declared.name if field.declared.is_entity else name
    patterns = spellings.denying.get(compared_as, ())
    doubted = {text for pattern in patterns for text in _taken_for(field, pattern)}
    is_plain_text = field.kind == "text" and not isinstance(field.column.type, sa.Enum)
    if patterns and is_plain_text and field.reader.is_a_sql_source:
        collated = [_is_collated_as(field, pattern) for pattern in patterns]
        field = field.guarded(sa.not_(joined(sa.or_, collated)))
    return field.guarded(_is_none_of(field, doubted)) if doubted else field


def _is_collated_as(field: SqlField, pattern: Pattern) -> Clause:
    """A test that only the column's collation takes the text for a denying literal.

    The table's definition may not show a collation: SQLite's reflection never does.
    """
    if not is_a_usable_pattern(pattern):
        raise UnsupportedError(f"a pattern for {field.label} is long or has a control character")
    field.budget.spend(4)
    collated, exact = sa.cast(field.column, sa.Text), field.key("text")
    if len(pattern) == 1:
        return sa.and_(collated == pattern[0], exact != pattern[0])
    return sa.and_(
        collated == sa.func.lower(collated),
        collated == sa.func.upper(collated),
        matches(sa.func.lower(exact), tuple(piece.lower() for piece in pattern)),
        sa.not_(matches(exact, pattern)),
    )


def _is_listed(field: SqlField, choices: frozenset[object]) -> Clause:
    type_ = {"Long": int, "Bool": bool}.get(field.declared.name, str)
    listed = [choice for choice in choices if choice is not None]
    if field.forms or any(type(choice) is not type_ for choice in listed):
        raise UnsupportedError(f"the values that results list for {field.label} are of other types")
    if field.kind == "set":
        return sa.not_(field.has_an_item(lambda item: item.among_plain(listed, False)))
    return field.among_plain(listed, True)


def _is_none_of(field: SqlField, texts: set[str]) -> Clause:
    if field.kind == "set":
        return sa.not_(field.has_an_item(lambda item: item.among_plain(texts, True)))
    return field.among_plain(texts, False)


def _taken_for(field: SqlField, pattern: Pattern) -> set[str]:
    """The texts that a source would take for a denying literal, and Cedar would not."""
    reader, text = field.reader, "".join(pattern)
    type_ = getattr(field.column.type, "item_type", field.column.type)
    ways = [letter + _LOOK_ALIKES.get(letter, "") for letter in text]
    look_alikes = sum(len(letters) - 1 for letters in ways)
    found: set[str] = set()
    if isinstance(type_, sa.Uuid | sa.Integer):
        fold = partial(spell_or_keep, "uuid" if isinstance(type_, sa.Uuid) else "number")
        found = {fold(text)} if reader.is_a_sql_source else set()
    elif (
        (field.has_a_collation and reader.is_a_sql_source)
        or not text.isascii()
        or look_alikes > _MOST_LOOK_ALIKES
    ):
        raise UnsupportedError(f"the source of {field.label} may take other text for a denied one")
    else:
        found = set(map("".join, product(*ways)))
        if isinstance(type_, sa.Enum) and reader.is_raw and not reader.is_on_sqlite:
            if len(pattern) > 1 or not type_.native_enum:
                raise UnsupportedError(f"the source of {field.label} needs a `model`")
            found |= {label for label in type_.enums if label.casefold() == text.casefold()}
    if len(pattern) > 1 and found - {text}:
        raise UnsupportedError(f"the source of {field.label} may take other text for a denied one")
    return found - {text}
