"""Values from the input, as messages show them."""

from collections.abc import Sequence

_LONGEST = 60
_MOST = 12


def shown(text: object) -> str:
    """A value, short and safe to print."""
    return repr(text[:_LONGEST] + "…" if isinstance(text, str) and len(text) > _LONGEST else text)


def listed(names: Sequence[object]) -> str:
    more = f" and {len(names) - _MOST:,} more" if len(names) > _MOST else ""
    return ", ".join(map(shown, names[:_MOST])) + more


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
