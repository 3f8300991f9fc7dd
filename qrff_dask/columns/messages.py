"""Formats values, counts and options for errors and notices."""

from collections.abc import Sequence

_MAX_CHARACTERS = 60
MAX_LISTED = 12


class FeatureNotice(str):
    """A notice that is true of X, and not of the typed columns that a learned map may read."""


def shown(value: object) -> str:
    """Return the repr of a value, cut short if it is a long text."""
    if isinstance(value, str) and len(value) > _MAX_CHARACTERS:
        value = value[:_MAX_CHARACTERS] + "…"
    return repr(value)


def listed(values: Sequence[object]) -> str:
    """Return the first few values, and how many more there are."""
    more = f" and {len(values) - MAX_LISTED:,} more" if len(values) > MAX_LISTED else ""
    return ", ".join(map(shown, values[:MAX_LISTED])) + more


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "2,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def option_hint(name: str, value: object) -> str:
    """Return an option as a keyword and as a flag, such as "decimal=',' (--decimal ,)".

    A value in capitals, such as COL, is a placeholder for what the user fills in.
    """
    is_placeholder = isinstance(value, str) and value.isupper()
    return f"{name}={value if is_placeholder else repr(value)} ({option_flag(name, value)})"


def option_flag(name: str, value: object) -> str:
    """Return an option as it is typed on the command line. A list is joined by commas."""
    flag = name.replace("_", "-")
    if isinstance(value, bool):
        return f"--{flag}" if value else f"--no-{flag}"
    word = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    needs_quotes = not all(c.isalnum() or c in ",.-_/" for c in word)
    return f"--{flag} {repr(word) if needs_quotes else word}"
