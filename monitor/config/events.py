"""How events are read."""

from functools import cache
from typing import Annotated, Any, Literal, Self

import re2
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from monitor.config.base import KeyProblemError, Name, Section, Settings, Text, Texts
from monitor.config.paths import ROW, FieldPath, FieldPaths
from monitor.errors import ConfigError
from monitor.text import printable

_NAMES = """
app_id platform etl_tstamp collector_tstamp dvce_created_tstamp event event_id txn_id name_tracker
v_tracker v_collector v_etl user_id user_ipaddress user_fingerprint domain_userid domain_sessionidx
network_userid geo_country geo_region geo_city geo_zipcode geo_latitude geo_longitude
geo_region_name ip_isp ip_organization ip_domain ip_netspeed page_url page_title page_referrer
page_urlscheme page_urlhost page_urlport page_urlpath page_urlquery page_urlfragment refr_urlscheme
refr_urlhost refr_urlport refr_urlpath refr_urlquery refr_urlfragment refr_medium refr_source
refr_term mkt_medium mkt_source mkt_term mkt_content mkt_campaign contexts se_category se_action
se_label se_property se_value unstruct_event tr_orderid tr_affiliation tr_total tr_tax tr_shipping
tr_city tr_state tr_country ti_orderid ti_sku ti_name ti_category ti_price ti_quantity
pp_xoffset_min pp_xoffset_max pp_yoffset_min pp_yoffset_max useragent br_name br_family br_version
br_type br_renderengine br_lang br_features_pdf br_features_flash br_features_java
br_features_director br_features_quicktime br_features_realplayer br_features_windowsmedia
br_features_gears br_features_silverlight br_cookies br_colordepth br_viewwidth br_viewheight
os_name os_family os_manufacturer os_timezone dvce_type dvce_ismobile dvce_screenwidth
dvce_screenheight doc_charset doc_width doc_height tr_currency tr_total_base tr_tax_base
tr_shipping_base ti_currency ti_price_base base_currency geo_timezone mkt_clickid mkt_network
etl_tags dvce_sent_tstamp refr_domain_userid refr_device_tstamp derived_contexts domain_sessionid
derived_tstamp event_vendor event_name event_format event_version event_fingerprint true_tstamp
"""
SNOWPLOW_COLUMNS = tuple(_NAMES.split())

Format = Literal["json", "json_schema", "avro", "protobuf", "tsv"]


@cache
def compiled(pattern: str) -> Any:
    """An RE2 expression over UTF-8 bytes. Its time is linear in the text, whatever the pattern."""
    options = re2.Options()
    options.log_errors = False
    options.never_capture = True
    return re2.compile(pattern.encode(), options)


def _valid_pattern(pattern: str) -> str:
    if not pattern:
        raise ValueError("an empty pattern matches everything; write one such as '(?i)bot|spider'")
    try:
        compiled(pattern)
    except re2.error as error:
        cause = printable(error.args[0].decode(errors="replace")[:200])
        raise ValueError(
            f"it is not a regular expression in RE2's syntax ({cause}), which has no look-around "
            "and no back-references"
        ) from None
    return pattern


Pattern = Annotated[Text, AfterValidator(_valid_pattern)]


class Condition(Section):
    """A test on one field. Every part that is given must hold."""

    one_of: Texts | None = Field(default=None, alias="in")
    none_of: Texts | None = Field(default=None, alias="not")
    matches: Pattern | None = None
    not_matches: Pattern | None = None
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
    user: FieldPaths | None = ("user_id",)
    experiment: FieldPaths | None = ("experiment",)
    variant: FieldPaths = ("variant",)
    event: FieldPaths | None = ("event",)
    time: FieldPaths | None = ("timestamp",)
    id: FieldPaths | None = None

    @property
    def user_paths(self) -> tuple[str, ...]:
        """With `user: null`, every row of a file is its own user."""
        return self.user or (ROW,)


class TopicEvents(Section):
    """How one topic is read. As an override, it changes only the keys that it gives."""

    format: Format = "json"
    each: FieldPath | None = None
    event: Name | None = None
    fields: Fields = Fields()
    lowercase_users: bool = False


def _named_columns(given: Any) -> Any:
    if isinstance(given, str) and given != "snowplow":
        raise ValueError("list the columns' names, or write snowplow for its enriched TSV")
    return SNOWPLOW_COLUMNS if given == "snowplow" else given


class Events(TopicEvents):
    columns: Annotated[tuple[Text | None, ...] | None, BeforeValidator(_named_columns)] = None
    ignore_users: Texts = ()
    schema_registry: Settings | None = Field(default=None, repr=False)
    topics: dict[Text, TopicEvents] = {}

    def for_topic(self, topic: str | None) -> TopicEvents:
        """The settings in force on a topic, or in a file if `topic` is None."""
        shared = TopicEvents(**{key: getattr(self, key) for key in TopicEvents.model_fields})
        if topic not in self.topics:
            return shared
        override = self.topics[topic]
        fields = self.fields.model_copy(update=_given(override.fields))
        return shared.model_copy(update=_given(override) | {"fields": fields})

    @property
    def readings(self) -> list[TopicEvents]:
        """The shared settings, and those of each topic that has its own."""
        return [self.for_topic(topic) for topic in (None, *self.topics)]

    @property
    def has_ids(self) -> bool:
        return any(reading.fields.id for reading in self.readings)

    def require_users(self, topics: tuple[str, ...]) -> None:
        """Raises `ConfigError` if a Kafka topic would be read with `user: null`."""
        for topic in topics:
            if self.for_topic(topic).fields.user is None:
                raise ConfigError(
                    f"events.fields.user: null is for files only, and topic {topic} needs a user; "
                    "name the field that was randomised, such as a request's id"
                )

    @model_validator(mode="after")
    def _formats_can_be_read(self) -> Self:
        formats = {reading.format for reading in self.readings}
        if "tsv" in formats and not self.columns:
            raise KeyProblemError(
                "columns",
                problem="tsv records have no header; list their columns, or write snowplow",
            )
        if formats & {"avro", "protobuf"} and "url" not in (self.schema_registry or {}):
            raise KeyProblemError(
                "schema_registry",
                problem="avro and protobuf need a registry; add schema_registry: {url: ...}",
            )
        return self


def _given(section: Section) -> dict[str, Any]:
    return {key: getattr(section, key) for key in section.model_fields_set}
