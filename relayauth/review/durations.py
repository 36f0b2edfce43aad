"""A length of time in words."""

_DAY = 86_400


def duration_in_words(seconds: float) -> str:
    """Return a text such as `8h 32m 18s` or `7d`. Less than two days is given in hours."""
    days, rest = divmod(seconds, _DAY) if seconds >= 2 * _DAY else (0, seconds)
    hours, rest = divmod(rest, 3600)
    minutes, rest = divmod(rest, 60)
    amounts = {"d": days, "h": hours, "m": minutes, "s": rest}
    return " ".join(f"{amount:.7g}{unit}" for unit, amount in amounts.items() if amount) or "0s"
