"""Writing YAML with comments. Text from a sample is quoted, so it is never read as syntax."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from monitor.text import printable

GUESS = "GUESS"
_PLAIN = re.compile(r"[\w$][\w$./+-]*( [\w$./+-]+)*")
_WIDTH = 100


class Verbatim(str):
    """Written as it is, so that it may hold a variable."""


@dataclass(frozen=True, slots=True)
class Line:
    """A value that is written on one line, with a comment."""

    value: Any
    note: str = ""


def guess(value: Any, reason: str) -> Line:
    """A value with a comment that marks it as a guess, and says why."""
    return Line(value, f"{GUESS}: {reason}")


def comment(text: str, indent: str = "") -> str:
    return f"{indent}# {printable(text)}".rstrip()


def yaml_lines(mapping: Mapping[str, Any], indent: str = "") -> Iterator[str]:
    """A dict becomes a block, and a `Line` or any other value one line."""
    for key, value in mapping.items():
        start = f"{indent}{_quoted(key)}:"
        if isinstance(value, dict) and value:
            yield start
            yield from yaml_lines(value, indent + "  ")
            continue
        line = value if isinstance(value, Line) else Line(value)
        text = f"{start} {_inline(line.value)}"
        if line.note and len(text) + len(line.note) + 4 > _WIDTH:
            yield comment(line.note, indent)
            yield text
        else:
            yield f"{text}  {comment(line.note)}" if line.note else text


def one_or_list(items: Sequence[str]) -> str | list[str]:
    return items[0] if len(items) == 1 else list(items)


def _inline(value: Any) -> str:
    match value:
        case Verbatim():
            return value
        case None:
            return "null"
        case bool():
            return str(value).lower()
        case str():
            return _quoted(value.replace("${", "$${"))
        case Mapping():
            return "{" + ", ".join(f"{_quoted(k)}: {_inline(v)}" for k, v in value.items()) + "}"
        case list() | tuple():
            return f"[{', '.join(map(_inline, value))}]"
    return f"{value:g}"


def _quoted(text: str) -> str:
    """Text as a YAML scalar. The config's reader keeps `on` and `010` as text, unquoted too."""
    if _PLAIN.fullmatch(text) and text.lower() != "null":
        return text
    return "'" + printable(text).replace("'", "''") + "'"
