"""Loading a config, and saying what is wrong with it. Values are never quoted: some are secret."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from monitor.config.base import KeyProblemError
from monitor.config.root import Config
from monitor.config.yaml_text import parse_yaml
from monitor.errors import ConfigError
from monitor.text import printable

MAX_CONFIG_BYTES = 1 << 20

_MAPPING = "expected keys and values here, as in {key: value}"
_MOMENT = "expected a date or a time, as in 2026-03-01 or 2026-03-01T09:00:00Z"
_REMEDIES = {
    "missing": "this key is required; add it",
    "model_type": _MAPPING,
    "dict_type": _MAPPING,
    "tuple_type": "expected a list, as in [a, b]",
    "string_type": "expected one word or quoted text here",
    "too_short": "it is empty; give at least one",
    "string_pattern_mismatch": "a topic's name has only letters, digits, '.', '_' and '-'",
    "float_parsing": "expected a number, as in 0.5",
    "int_parsing": "expected a whole number",
    "bool_parsing": "expected true or false",
    "datetime_type": _MOMENT,
    "datetime_from_date_parsing": _MOMENT,
}


def load_config(path: str | PathLike[str]) -> Config:
    """Read a YAML config file. Raises `ConfigError`, naming the key and the remedy."""
    content = b""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_CONFIG_BYTES + 1)
        if len(content) > MAX_CONFIG_BYTES:
            raise ConfigError(f"a config may be at most {MAX_CONFIG_BYTES:,} bytes")
        return parse_config(parse_yaml(content))
    except OSError as error:
        problem = f"cannot read the config: {error.strerror}"
    except KeyProblemError as error:
        problem = _located(error.path, str(error))
    except ConfigError as error:
        problem = str(error)
    if (space := content.find("\N{NO-BREAK SPACE}".encode())) >= 0:  # pasted from a web page
        line = content.count(b"\n", 0, space) + 1
        problem += f" (line {line} has a no-break space, which YAML does not take for a space)"
    raise ConfigError(f"{printable(str(path))}: {problem}")


def parse_config(data: Any) -> Config:
    """Build a config from a dict with the keys of the YAML file."""
    if not isinstance(data, dict):
        raise ConfigError("expected a mapping with the keys measures, metrics and experiments")
    try:
        return Config.model_validate(data)
    except ValidationError as errors:
        first = errors.errors()[0]
    path = [str(part) for part in first["loc"] if part != "[key]"]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, KeyProblemError):
        path += cause.path
    problem = str(cause) if isinstance(cause, ValueError) else _REMEDIES.get(first["type"])
    raise ConfigError(_located(path, problem or first["msg"].replace("Input should", "it must")))


def _located(path: Iterable[str], problem: str) -> str:
    key = ".".join(path)
    return printable(f"{key}: {problem}" if key else problem)
