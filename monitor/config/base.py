"""What all of the config's models share: their base, and names, moments and durations."""

import re
from datetime import UTC, datetime
from typing import Annotated, Any
from unicodedata import normalize

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    model_validator,
)

from monitor.text import suggestion

MAX_NAME_LENGTH = 200
_SETTING_NAME = re.compile(r"[\w.-]+")
_WHOLE_DECIMAL = re.compile(r"(-?\d+)\.0+")

_UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": 86400}
_DURATION = re.compile(r"(\d{1,12}(?:\.\d{1,9})?) ?([smhd])", re.ASCII)
_MAX_DAYS = 3650


class KeyProblemError(ValueError):
    """A mistake at `path` below the model that found it."""

    def __init__(self, *path: str, problem: str) -> None:
        super().__init__(problem)
        self.path = path


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys_only(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            for key in given:
                if key not in known:
                    remedy = suggestion(str(key), known)
                    raise KeyProblemError(str(key), problem=f"unknown key; {remedy}")
        return given


def as_text(value: Any) -> Any:
    """A scalar as YAML would spell it; anything else as it is."""
    if isinstance(value, bool):
        return str(value).lower()
    return str(value) if isinstance(value, int | float) else value


def canonical_label(text: str) -> str:
    """One spelling for labels that tools retype on the way.

    >>> [canonical_label(text) for text in ("TRUE", "1.0", "01", "B")]
    ['true', '1', '01', 'B']
    """
    if text.lower() in ("true", "false"):
        return text.lower()
    whole = _WHOLE_DECIMAL.fullmatch(text)
    return whole[1] if whole else normalize("NFC", text)


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _fit_for_a_label(name: str) -> str:
    if not name.strip() or len(name) > MAX_NAME_LENGTH or not name.isprintable():
        raise ValueError(f"a name needs 1 to {MAX_NAME_LENGTH} printable characters")
    return name


def _each_has_a_value(settings: Any) -> Any:
    """A slip in YAML can turn part of a password into a key, so such a key is not quoted."""
    for place, (name, value) in enumerate(settings.items() if isinstance(settings, dict) else ()):
        if value is None or not _SETTING_NAME.fullmatch(str(name)):
            raise KeyProblemError(
                problem=f"setting number {place + 1} is not a name with a value; write name: value "
                "with a space after the colon, and quote a value that holds a comma or a '#'"
            )
    return settings


Text = Annotated[str, BeforeValidator(as_text)]
Texts = Annotated[tuple[Text, ...], BeforeValidator(as_list)]
Settings = Annotated[dict[str, Text], BeforeValidator(_each_has_a_value)]
"""For another library's client. They may hold secrets."""
Name = Annotated[Text, AfterValidator(_fit_for_a_label)]
Names = Annotated[tuple[Name, ...], BeforeValidator(as_list)]


def microseconds(moment: datetime) -> int:
    """Since the epoch, as events' times are kept."""
    return round(moment.timestamp() * 1e6)


def _with_zone(moment: datetime) -> datetime:
    if moment.year < 1973:  # 2026 and 20260301 would pass as epoch seconds
        raise ValueError("expected a date from 1973 on, as in 2026-03-01 or 2026-03-01T09:00:00Z")
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def _seconds(given: Any) -> float:
    """
    >>> [_seconds(text) for text in ("90s", "1.5h", "7d", "0")]
    [90.0, 5400.0, 604800.0, 0.0]
    """
    if str(given) == "0":
        return 0.0
    if not (parts := _DURATION.fullmatch(str(given).strip())):
        raise ValueError("expected a duration with its unit, as in 90s, 30m, 12h or 7d")
    seconds = round(float(parts[1]) * _UNIT_SECONDS[parts[2]], 6)
    if seconds > _MAX_DAYS * _UNIT_SECONDS["d"]:
        raise ValueError(f"a duration may be at most {_MAX_DAYS}d")
    return seconds


def _spelled(seconds: float) -> str:
    """One spelling for 7d and 168h, which reads back as it was."""
    return f"{seconds:.6f}".rstrip("0").rstrip(".") + "s"


Moment = Annotated[datetime, AfterValidator(_with_zone)]
Duration = Annotated[float, BeforeValidator(_seconds), PlainSerializer(_spelled)]
"""Seconds, written with a unit."""
