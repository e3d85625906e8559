"""The syntax of field paths."""

from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field

from monitor.config.base import Text, as_list

KEY = "@key"
HEADERS = "@headers"
MAX_SEGMENTS = 10


def _valid_path(path: str) -> str:
    if not path.strip():
        raise ValueError("a field path cannot be empty; write one such as properties.variant")
    if path.count(".") >= MAX_SEGMENTS:
        raise ValueError(f"a field path may have at most {MAX_SEGMENTS} parts")
    return path


def top_level_keys(path: str) -> list[str]:
    """The keys at which a path may start, since a dot may be part of a key.

    >>> top_level_keys("attributes.feature_flag.key")
    ['attributes', 'attributes.feature_flag', 'attributes.feature_flag.key']
    """
    segments = path.split(".")
    return [".".join(segments[:count]) for count in range(1, len(segments) + 1)]


FieldPath = Annotated[Text, AfterValidator(_valid_path)]
FieldPaths = Annotated[tuple[FieldPath, ...], BeforeValidator(as_list), Field(min_length=1)]
"""Paths that are tried in order."""
