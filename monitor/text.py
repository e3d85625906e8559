"""Other people's text, made safe for logs and terminals."""

from collections.abc import Iterable
from difflib import get_close_matches


def printable(text: str) -> str:
    r"""Escape control characters, so that text cannot forge a log line or drive a terminal.

    >>> print(printable("caf\u00e9\n\x1b[2J"))
    café\n\x1b[2J
    """
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def excerpt(value: object, limit: int = 60) -> str:
    """A short, printable quotation of a value."""
    text = repr(value[: limit + 1] if isinstance(value, str | bytes) else value)
    return printable(text if len(text) <= limit else text[:limit] + "...")


def suggestion(wrong: str, known: Iterable[str]) -> str:
    """The remedy for a name that is not among the known ones.

    >>> suggestion("clcks", ["clicks", "displays"])
    "did you mean 'clicks'?"
    """
    names = list(known)
    if close := get_close_matches(wrong, names, n=1):
        return f"did you mean {close[0]!r}?"
    return "choose from " + ", ".join(map(printable, names))
