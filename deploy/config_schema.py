"""The config's JSON Schema, from its models, with the reference's words for each key.

The models see every YAML scalar as text, and accept short forms. An editor sees typed values, so
each validator that runs before a model's own is turned into the forms that it takes.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

from monitor.config import Config

Schema = JsonSchemaValue

DRAFT = "http://json-schema.org/draft-07/schema#"  # the newest that all editors and Helms read
_REFERENCE = Path(__file__).parents[1] / "docs" / "config.md"
_NULL = {"type": "null"}
_VARIABLE = r"\$\{"
_NUMBER = r"^[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_DURATION = r"^(0|\d+(\.\d+)? ?[smhd])$"
_BOOLEAN = r"^([Yy]es|YES|[Nn]o|NO|[Oo]n|ON|[Oo]ff|OFF|[Tt]rue|TRUE|[Ff]alse|FALSE)$"


def config_schema(generator: type[GenerateJsonSchema] | None = None) -> Schema:
    schema = Config.model_json_schema(
        ref_template="#/definitions/{model}", schema_generator=generator or AsWritten
    )
    mended: Schema = json.loads(json.dumps(schema), object_hook=_with_limits_on_lists)
    return {"$schema": DRAFT, "definitions": mended.pop("$defs")} | mended


def _with_limits_on_lists(schema: Schema) -> Schema:
    """pydantic takes the least length of a list with a short form for that of a string."""
    if "anyOf" in schema and "minLength" in schema:
        schema["minItems"] = schema.pop("minLength")
    return schema


class AsWritten(GenerateJsonSchema):
    """What a person may write in the YAML file."""

    def text(self) -> Schema:
        return {"type": ["string", "number", "boolean"]}

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> Schema:
        inner = self.generate_inner(schema["schema"])
        forms: dict[str, Callable[[], Schema]] = {
            "as_text": lambda: inner | self.text(),
            "as_list": lambda: _any_of(inner, inner["items"]),
            "_one_or_sorted": lambda: _one_or_list(self.text()),
            "_spelled_out": lambda: _any_of(inner, _one_or_list(self.text()), _NULL),
            "_seconds": lambda: _any_of(_string(_DURATION), {"const": 0}),
            "_each_has_a_value": lambda: self.settings(),
            "_known_keys_only": lambda: inner,
            "_quotes_no_password": lambda: inner,
            "_named_columns": lambda: _any_of(inner, {"const": "snowplow"}),
            "<lambda>": lambda: _any_of(inner, _NULL),  # a blank measure
        }
        name = schema["function"]["function"].__name__
        if name not in forms:
            raise ValueError(f"say in {__file__} which forms the validator {name} accepts")
        return forms[name]()

    def settings(self) -> Schema:
        return {"type": "object", "additionalProperties": AsWritten.text(self)}

    def model_schema(self, schema: core_schema.ModelSchema) -> Schema:
        model = super().model_schema(schema)
        model["additionalProperties"] = False
        meanings = _meanings(set(model["properties"]))
        for key in model["properties"].keys() & meanings.keys():
            model["properties"][key]["description"] = meanings[key]
        return model

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> Schema:
        field = super().default_schema(schema)
        if field.get("default") and _string(_DURATION) in field.get("anyOf", ()):
            field["default"] = f"{field['default']:.0f}s"
        return field

    def dict_schema(self, schema: core_schema.DictSchema) -> Schema:
        mapping = super().dict_schema(schema)
        mapping.pop("propertyNames", None)
        return mapping

    def float_schema(self, schema: core_schema.FloatSchema) -> Schema:
        return _any_of(super().float_schema(schema), _string(_NUMBER))

    def int_schema(self, schema: core_schema.IntSchema) -> Schema:
        return _any_of(super().int_schema(schema), _string(r"^[-+]?\d[\d_]*$"))

    def bool_schema(self, schema: core_schema.BoolSchema) -> Schema:
        return _any_of({"type": "boolean"}, _string(_BOOLEAN))

    def literal_schema(self, schema: core_schema.LiteralSchema) -> Schema:
        return _any_of(super().literal_schema(schema), {"type": "string", "pattern": _VARIABLE})

    def datetime_schema(self, schema: core_schema.DatetimeSchema) -> Schema:
        return _any_of(_string(r"^\d{4}-\d\d-\d\d"), {"type": "number"})

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False


def _string(pattern: str) -> Schema:
    """Text of this pattern, or with a variable, of which nothing can be known."""
    return {"type": "string", "pattern": f"{pattern}|{_VARIABLE}"}


def _one_or_list(item: Schema) -> Schema:
    return _any_of({"type": "array", "items": item}, item)


def _any_of(*forms: Schema) -> Schema:
    return {"anyOf": [inner for form in forms for inner in form.get("anyOf", [form])]}


def _meanings(keys: set[str]) -> dict[str, str]:
    """From the reference's table that has the most of these keys."""
    tables = [
        dict(re.findall(r"^\| `(\w+)` \|.*?\| (.*) \|$", section, re.MULTILINE))
        for section in re.split(r"\n#+ ", _REFERENCE.read_text())
    ]
    table = max(tables, key=lambda table: (len(keys & table.keys()), -len(table)))
    return {key: re.sub(r"\[(.*?)\]\(.*?\)", r"\1", meaning) for key, meaning in table.items()}
