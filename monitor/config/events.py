"""How events are read."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from monitor.config.base import KeyProblemError, Name, Section, Settings, Text, Texts
from monitor.config.paths import FieldPath, FieldPaths

Format = Literal["json", "json_schema", "avro", "protobuf"]


class Condition(Section):
    """A test on one field. Every part that is given must hold."""

    one_of: Texts | None = Field(default=None, alias="in")
    none_of: Texts | None = Field(default=None, alias="not")
    exists: bool | None = None
    gt: float | None = None
    gte: float | None = None
    lt: float | None = None
    lte: float | None = None

    @model_validator(mode="after")
    def _tests_something(self) -> Self:
        given = _given(self).values()
        if not given or None in given or () in given:
            raise KeyProblemError(
                problem="a test is empty; give it a value, as in {not: bot} or {exists: true}"
            )
        return self


def _spelled_out(condition: Any) -> Any:
    if condition is None:
        return {"exists": False}
    return condition if isinstance(condition, dict | Condition) else {"in": condition}


Where = dict[FieldPath, Annotated[Condition, BeforeValidator(_spelled_out)]]


class Fields(Section):
    user: FieldPaths = ("user_id",)
    experiment: FieldPaths | None = ("experiment",)
    variant: FieldPaths = ("variant",)
    event: FieldPaths | None = ("event",)
    time: FieldPaths | None = ("timestamp",)


class TopicEvents(Section):
    """How one topic is read. As an override, it changes only the keys that it gives."""

    format: Format = "json"
    each: FieldPath | None = None
    event: Name | None = None
    fields: Fields = Fields()


class Events(TopicEvents):
    columns: tuple[Text | None, ...] | None = None
    ignore_users: Texts = ()
    schema_registry: Settings | None = Field(default=None, repr=False)
    topics: dict[Text, TopicEvents] = {}

    def for_topic(self, topic: str | None) -> TopicEvents:
        """The settings in force on a topic, or in a file if `topic` is None."""
        shared = TopicEvents(
            format=self.format, each=self.each, event=self.event, fields=self.fields
        )
        if topic not in self.topics:
            return shared
        override = self.topics[topic]
        fields = self.fields.model_copy(update=_given(override.fields))
        return shared.model_copy(update=_given(override) | {"fields": fields})

    @model_validator(mode="after")
    def _registry_is_named(self) -> Self:
        formats = {self.format} | {self.for_topic(topic).format for topic in self.topics}
        if formats & {"avro", "protobuf"} and "url" not in (self.schema_registry or {}):
            raise KeyProblemError(
                "schema_registry",
                problem="avro and protobuf need a registry; add schema_registry: {url: ...}",
            )
        return self


def _given(section: Section) -> dict[str, Any]:
    return {key: getattr(section, key) for key in section.model_fields_set}
