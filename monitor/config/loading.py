"""Loading a config from YAML, and saying what is wrong with it. Values are never quoted.

Every scalar is first kept as its text, since YAML would turn the variants `on`, `no` and `010` into
true, false and 8. The models know which keys hold numbers, so they do the typing.
"""

import os
import re
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from monitor.config.base import KeyProblemError
from monitor.config.root import Config
from monitor.errors import ConfigError
from monitor.text import printable

MAX_NODES = 200_000  # after aliases are expanded
MAX_DEPTH = 20
_VARIABLE = re.compile(r"\$\$(?=\{)|\$\{(?P<name>\w+)(?::-(?P<default>[^}]*))?\}|(?P<bad>\$\{)")
_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"

MAX_CONFIG_BYTES = 1 << 20

_NO_KEYS = ("[key]", "[number]", "[mapping]")  # among the steps of pydantic's path to an error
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


def parse_yaml(content: bytes) -> Any:
    try:
        root = yaml.compose(content, Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        # PyYAML's own message quotes the line, which may hold a password.
        mark = error.problem_mark
        where = f"line {mark.line + 1}, column {mark.column + 1}: " if mark else ""
        problem = re.sub(r"(alias|handle|anchor) ['\"].*['\"]", r"\1", error.problem or "")
        raise KeyProblemError(
            problem=f"{where}not valid YAML ({problem}); check the indentation, and quote values "
            "that hold ': ', '{' or '#' or that start with '@', '*' or '!'"
        ) from None
    except yaml.YAMLError:
        raise KeyProblemError(problem="this is not YAML text; save it as UTF-8") from None
    except (ValueError, OverflowError):
        raise KeyProblemError(problem="not valid YAML; check the escapes in quoted text") from None
    except RecursionError:
        raise KeyProblemError(problem=f"nested more than {MAX_DEPTH} levels deep") from None
    return None if root is None else _Walk().plain(root, ())


class _Walk:
    def __init__(self) -> None:
        self._nodes = 0

    def plain(self, node: yaml.Node, path: tuple[str, ...]) -> Any:
        self._nodes += 1
        if len(path) > MAX_DEPTH:
            raise KeyProblemError(*path[:3], problem=f"nested more than {MAX_DEPTH} levels deep")
        if self._nodes > MAX_NODES:
            raise KeyProblemError(problem=f"more than {MAX_NODES:,} values; use fewer aliases")
        if not node.tag.startswith("tag:yaml.org,2002:"):
            problem = "YAML tags are not supported; quote a value that starts with '!'"
            raise KeyProblemError(*path, problem=problem)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path)
        if isinstance(node, yaml.SequenceNode):
            return [self.plain(item, (*path, str(i))) for i, item in enumerate(node.value)]
        if node.tag == _NULL:
            return None
        text = _expanded(node.value, path)
        is_unquoted = isinstance(node, yaml.ScalarNode) and node.style is None
        return None if is_unquoted and text == "null" else text

    def _mapping(self, node: yaml.MappingNode, path: tuple[str, ...]) -> dict[str, Any]:
        inherited: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            line = key.start_mark.line + 1
            if not isinstance(key, yaml.ScalarNode):
                raise KeyProblemError(*path, problem=f"the key on line {line} must be plain text")
            if key.value in own:
                problem = f"given a second time on line {line}; keep one"
                raise KeyProblemError(*path, key.value, problem=problem)
            content = self.plain(value, (*path, key.value))
            if key.tag != _MERGE:
                own[key.value] = content
                continue
            for parent in content if isinstance(content, list) else [content]:
                if not isinstance(parent, dict):
                    raise KeyProblemError(*path, "<<", problem="only a mapping can be merged")
                inherited = parent | inherited
        return inherited | own


def _expanded(text: str, path: tuple[str, ...]) -> str:
    def substitute(match: re.Match[str]) -> str:
        name, default = match["name"], match["default"]
        if match["bad"]:
            problem = "write a variable as ${NAME} or ${NAME:-default}, and a plain ${ as $${"
            raise KeyProblemError(*path, problem=problem)
        if name is None:
            return "$"
        if default is not None:
            return os.environ.get(name) or default
        if name not in os.environ:
            problem = f"{name} is not in the environment; set it, or write ${{{name}:-default}}"
            raise KeyProblemError(*path, problem=problem)
        return os.environ[name]

    return _VARIABLE.sub(substitute, text)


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
    path = [str(part) for part in first["loc"] if part not in _NO_KEYS]
    cause = first.get("ctx", {}).get("error")
    if isinstance(cause, KeyProblemError):
        path += cause.path
    problem = str(cause) if isinstance(cause, ValueError) else _REMEDIES.get(first["type"])
    raise ConfigError(_located(path, problem or first["msg"].replace("Input should", "it must")))


def _located(path: Iterable[str], problem: str) -> str:
    key = ".".join(path)
    return printable(f"{key}: {problem}" if key else problem)
