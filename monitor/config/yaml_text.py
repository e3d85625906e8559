"""YAML to plain data in which every scalar is still its text.

YAML would turn the variants `on`, `no` and `010` into true, false and 8. The models know which
keys hold numbers, so they do the typing.
"""

import os
import re
from typing import Any

import yaml

from monitor.config.base import KeyProblemError

MAX_NODES = 200_000  # after aliases are expanded
MAX_DEPTH = 20
_VARIABLE = re.compile(r"\$\$(?=\{)|\$\{(?P<name>\w+)(?::-(?P<default>[^}]*))?\}|(?P<bad>\$\{)")
_NULL, _MERGE = "tag:yaml.org,2002:null", "tag:yaml.org,2002:merge"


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
