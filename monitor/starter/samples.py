"""Fetching samples of events from files and topics whose format is not known yet."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from confluent_kafka import KafkaException, Message
from pydantic import ValidationError

from monitor.config import Events, Kafka
from monitor.config.events import SNOWPLOW_COLUMNS
from monitor.config.paths import KEY
from monitor.errors import InputError, MonitorError
from monitor.events.formats.messages import MessageDecoder
from monitor.events.formats.payloads import WHOLE_EVENT
from monitor.events.guessing import HEADER_WORDS
from monitor.files.sampling import sample_file
from monitor.files.sources import named_files
from monitor.files.streams import STDIN, file_and_sheet
from monitor.kafka.clients import Clients, KafkaUnavailableError
from monitor.kafka.cluster import REQUEST_SECONDS, Cluster
from monitor.kafka.log_reader import latest_records
from monitor.starter.profiling import Sample
from monitor.starter.yaml_writer import Line, Verbatim, guess
from monitor.text import suggestion

# Every other setting is taken for a secret.
_PUBLIC = re.compile(
    r"security\.protocol|sasl\.mechanisms?|sasl\.oauthbearer\.method|client\.(id|rack)"
    r"|ssl\..*\.(location|algorithm)|.*\.(ms|bytes)"
)
_URL = re.compile(r"(?P<scheme>\w+://)?(?:(?P<login>.*)@)?(?P<place>[^?#]*)(?P<query>.*)", re.S)
_FROM_THE_ENVIRONMENT = "not printed; set this variable"

_TOPIC_RECORDS = 5000
_MAX_UNASKED_TOPICS = 8
_NOT_EVENTS = re.compile(r"_.*|.*-(state|repartition|changelog)|.*connect.(configs|offsets|status)")


@dataclass(frozen=True, slots=True)
class Connection:
    """How to reach Kafka and the registry, and how to write that in a config without secrets."""

    servers: str
    client: dict[str, str]
    registry_url: str | None

    def __post_init__(self) -> None:
        if not re.fullmatch(r"[\w.:,/\[\] -]+", self.servers):
            raise InputError(
                "--bootstrap-servers takes HOST:PORT, or several with commas; give credentials "
                "as in -X sasl.username=NAME"
            )

    def kafka(self, topics: Sequence[str]) -> Kafka:
        client = self.client | {"bootstrap.servers": self.servers}
        try:
            return Kafka.model_validate({"topics": list(topics), "client": client})
        except ValidationError as errors:
            first = errors.errors()[0]
            if first["loc"][:1] == ("topics",):
                raise InputError("--topic: a name has only letters, digits, . _ and -") from None
            raise InputError(f"-X or --topic: {first['msg']}") from None

    @property
    def registry(self) -> dict[str, str] | None:
        if self.registry_url is None:
            return None
        url = _URL.fullmatch(self.registry_url)
        assert url
        login = {"basic.auth.user.info": unquote(url["login"])} if url["login"] else {}
        return {"url": (url["scheme"] or "http://") + url["place"]} | login

    def kafka_section(self, topics: Sequence[str]) -> dict[str, Any]:
        self.kafka(topics)
        servers = Verbatim(f"${{KAFKA_BOOTSTRAP_SERVERS:-{self.servers}}}")
        client = {
            name: value if _PUBLIC.fullmatch(name) else _variable(f"KAFKA_{name}")
            for name, value in self.client.items()
        }
        return {"topics": list(topics), "client": client | {"bootstrap.servers": servers}}

    def registry_section(self) -> dict[str, Any]:
        return {
            name: value if name == "url" else _variable("REGISTRY_USER_INFO")
            for name, value in (self.registry or {}).items()
        }


def _variable(name: str) -> Line:
    return Line(Verbatim("${" + re.sub(r"\W", "_", name).upper() + "}"), _FROM_THE_ENVIRONMENT)


def file_sample(argument: str, encoding: str | None, *, is_for_kafka: bool) -> Sample:
    """A sample of one file. `argument` is a path, or NAME=PATH."""
    name, (source, *_) = named_files(argument)
    found = sample_file(source, HEADER_WORDS, encoding)
    settings: dict[str, Any] = {}
    if found.columns == SNOWPLOW_COLUMNS:
        settings = {"format": "tsv", "columns": "snowplow"}
    elif found.columns:
        settings = {"columns": guess(found.columns, "the file has no header; name its columns")}
    path, sheet = file_and_sheet(source)
    stem = "standard_input" if source == STDIN else sheet or Path(path).name.partition(".")[0]
    name = name or re.sub(r"[^\w.-]+", "_", stem) or "sample"
    return Sample(name, found.records, found.at_random, not is_for_kafka, settings, found.unread)


def topic_samples(connection: Connection, names: Sequence[str]) -> list[Sample]:
    """The latest records of these topics or, if none is named, of the few that there are."""
    clients = Clients(connection.kafka(names or ["unnamed"]))
    cluster = Cluster(clients)
    try:
        topics = cluster.topics(names or _unasked_topics(cluster))
        for name in names:
            if name not in topics:
                known = _listed_topics(cluster)
                remedy = suggestion(name, known[:200]) if known else "the cluster has none"
                raise InputError(f"there is no topic {name!r}; {remedy}")
        records = {
            n: latest_records(clients, cluster, t, _TOPIC_RECORDS) for n, t in topics.items()
        }
    except KafkaUnavailableError as error:
        raise MonitorError(f"{error}; set --bootstrap-servers, or name a sample file") from None
    if not any(records.values()):
        raise InputError(f"there are no records yet in {', '.join(records)}")
    return [_decoded(name, own, connection) for name, own in records.items() if own]


def _listed_topics(cluster: Cluster) -> list[str]:
    try:
        names = cluster.admin.list_topics(timeout=REQUEST_SECONDS).topics
    except KafkaException as error:
        raise cluster.unavailable(error, "list topics") from None
    return sorted(name for name in names if not _NOT_EVENTS.fullmatch(name))


def _unasked_topics(cluster: Cluster) -> list[str]:
    names = _listed_topics(cluster)
    if not names:
        raise InputError("the cluster has no topics of events yet")
    if len(names) > _MAX_UNASKED_TOPICS:
        listed = ", ".join(names[:50]) + ", ..." * (len(names) > 50)
        raise InputError(f"name the topics of your events with --topic; the cluster has {listed}")
    return names


def _decoded(topic: str, records: Sequence[Message], connection: Connection) -> Sample:
    """The records as a sample, decoded in the first format that reads most of them."""
    payloads = [record.value() for record in records]
    filled = list(filter(None, payloads))
    is_framed = any(p[0] == 0 for p in filled) or any(map(_has_schema_header, records[:10]))
    for settings in _formats(filled, is_framed and bool(connection.registry)):
        events = Events.model_validate(settings | {"schema_registry": connection.registry})
        batch = MessageDecoder(events, topic, [WHOLE_EVENT, KEY]).decode(records, payloads)
        if 2 * len(set(batch.records.tolist())) > len(filled):
            pairs = zip(batch.columns[WHOLE_EVENT], batch.columns[KEY], strict=True)
            found = [event | {KEY: key} for event, key in pairs]
            if settings.get("format") in ("avro", "protobuf"):
                settings["schema_registry"] = connection.registry_section()
            return Sample(topic, found, [True] * len(found), False, settings)
    if is_framed and not connection.registry:
        raise InputError(f"topic {topic} is in Schema Registry framing; give --schema-registry URL")
    raise InputError(
        f"most records of topic {topic} are not JSON objects, nor Avro or Protobuf that the "
        "registry knows; name the topics of your events with --topic"
    )


def _formats(payloads: Sequence[bytes], has_registry: bool) -> Iterator[dict[str, Any]]:
    yield {}
    if payloads and payloads[0].count(b"\t") + 1 == len(SNOWPLOW_COLUMNS):
        yield {"format": "tsv", "columns": "snowplow"}
    if has_registry:
        yield from ({"format": "avro"}, {"format": "protobuf"})


def _has_schema_header(record: Message) -> bool:
    try:
        return "__value_schema_id" in dict(record.headers() or ())
    except (UnicodeError, SystemError):  # a header's name is not UTF-8
        return False
