"""`abmonitor check`: validate the config, and show how sample events are read."""

import argparse
import logging
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from monitor.analysis.checks.settings import obstacles_to_shipping
from monitor.cli.access import login_of, tls_of
from monitor.cli.options import add_config, add_reading_options, positive
from monitor.config import USERS, Config, Definition, define_all, load_config
from monitor.counting.size import MIB, require_within_limit, size_of
from monitor.errors import InputError
from monitor.events.batch import Batch
from monitor.events.diagnosis.explaining import ExplainingExtractor
from monitor.events.diagnosis.findings import Findings
from monitor.events.extraction import Extraction, Extractor
from monitor.events.formats.messages import MessageDecoder
from monitor.events.outcomes import Outcome, OutcomeCounter, RegistryUnavailableError
from monitor.events.rows import Rows
from monitor.files import LocatedBatch, file_source, read_source
from monitor.kafka.clients import Clients, KafkaUnavailableError, close_all
from monitor.kafka.cluster import Cluster
from monitor.kafka.log_reader import latest_records
from monitor.text import printable, suggestion

_EXAMPLES_OF_EACH_OUTCOME = 3

Counters = list[OutcomeCounter | None]
"""For each sample; None for one that could not be read."""
_IDLE_MIB, _POD_MIB = 100, 512
_COMPACTED = (
    "Warning: this topic is compacted, so Kafka drops a record once a later one has its key. "
    "Counting live sees them all, but a backfill, or a long outage, misses the dropped ones."
)


class SampleReview:
    """Explains the first events, and after them the first few with each outcome."""

    def __init__(self, extractor: ExplainingExtractor, show: int, findings: Findings) -> None:
        self.counter = OutcomeCounter()
        self._extractor = extractor
        self._show = show
        self._findings = findings
        self._shown: Counter[Outcome] = Counter()
        self._rows: dict[str, list[Rows]] = {d.name: [] for d in extractor.definitions}

    def add(self, batch: Batch, extraction: Extraction, places: Sequence[str]) -> Iterator[str]:
        """Takes the batch's first records, one for each of `places`."""
        self._findings.add(self._extractor, extraction)
        order = extraction.records.argsort(kind="stable")
        order = order[extraction.records[order] < len(places)]
        self.counter.add(len(places), extraction.outcomes[order])
        for name, rows in extraction.rows.items():
            self._rows[name].append(rows.take(rows.records < len(places)))
        for index in order.tolist():
            outcome = Outcome(extraction.outcomes.item(index))
            if self._shown.total() < self._show or self._shown[outcome] < _EXAMPLES_OF_EACH_OUTCOME:
                self._shown[outcome] += 1
                for line in self._extractor.explain(batch, index, outcome):
                    yield f"{places[extraction.records[index]]}: {line}"

    def summary(self) -> Iterator[str]:
        counter = self.counter
        parts = [f"{counter.used:,} used"]
        for fate, counts in (("rejected", counter.rejected), ("ignored", counter.ignored)):
            reasons = ", ".join(f"{reason} {count:,}" for reason, count in counts.items() if count)
            parts.append(f"{sum(counts.values()):,} {fate}" + (f" ({reasons})" if reasons else ""))
        yield f"Records read: {counter.read:,}. Events: {', '.join(parts)}."
        for definition in self._extractor.definitions:
            yield _totals(definition, self._rows[definition.name])


def _totals(definition: Definition, parts: list[Rows]) -> str:
    if not any(rows.size for rows in parts):
        return f"{definition.name}: no event counts in it."
    variants = Counter(variant for rows in parts for variant in rows.variants.tolist())
    sums = np.sum([rows.values.sum(axis=0) for rows in parts], axis=0)
    events = ", ".join(f"{name} {variants[at]:,}" for at, name in enumerate(definition.variants))
    measures = ", ".join(
        f"{name} {sums[at]:,.12g}" for name, at in definition.columns.items() if name != USERS
    )
    is_capped = any(measure.cap is not None for measure in definition.measures)
    later = ["attribution"] * bool(definition.settings.exposure) + ["caps"] * is_capped
    counted = "exposures" if definition.settings.exposure else "events"
    summed = f"sums before {' and '.join(later)}" if later else "sums"
    return f"{definition.name}: {counted} by variant {events}; {summed}: {measures or 'none'}."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_config(parser)
    parser.add_argument(
        "sample",
        nargs="?",
        metavar="SAMPLE",
        help="a file of events, or - for standard input; default: the topics' latest records",
    )
    add_reading_options(parser, "read only this topic, or the sample with its overrides")
    for option, default, summary in (
        ("--records", 1000, "the most records to read from the sample or from each topic"),
        ("--show", 20, "how many events to explain, besides a few with each outcome"),
    ):
        text = f"{summary} (default {default})"
        parser.add_argument(option, type=positive(int), default=default, metavar="N", help=text)
    parser.add_argument(
        "--strict",
        action="store_true",
        help="exit with 1 if a record is rejected, none is used, or a topic cannot be read",
    )


def run(arguments: argparse.Namespace) -> int:
    logger = logging.getLogger("monitor")
    level = logger.level
    logger.setLevel(logging.ERROR)  # the output says what went wrong
    try:
        return _check(arguments)
    finally:
        logger.setLevel(level)


def _check(arguments: argparse.Namespace) -> int:
    config = load_config(arguments.config)
    require_within_limit(config)
    topics = config.kafka.topics if config.kafka else tuple(config.events.topics)
    if arguments.topic is not None and arguments.topic not in topics:
        remedy = suggestion(arguments.topic, topics) if topics else "leave --topic out"
        raise InputError(f"the config has no topic {arguments.topic!r}; {remedy}")
    if config.kafka:
        _require_fit_for_the_service(config)
    print(printable(f"{arguments.config}: the config is valid."), flush=True)

    for definition in define_all(config):
        for obstacle in obstacles_to_shipping(definition):
            print(printable(f"Warning: {definition.name}: {obstacle}."), flush=True)

    counters: Counters = []
    findings = Findings()
    if arguments.sample is not None:
        _say_speeds(config, config.kafka.topics if config.kafka else ())
        _say_sizes(config)
        counters = [_check_file(config, arguments, findings)]
    elif config.kafka:
        counters = _check_topics(config, arguments, findings)
    else:
        print("It has no kafka section, so name a sample file to see how events are read.")
        _say_sizes(config)
    if warnings := findings.lines():
        _say_heading("Warnings")
        _say(warnings)
    is_clean = all(found and not any(found.rejected.values()) for found in counters)
    is_used = any(found and found.used for found in counters)
    return int(arguments.strict and not (is_clean and is_used))


def _require_fit_for_the_service(config: Config) -> None:
    """Only opening a client shows a mistake in its settings. This one connects to no broker."""
    kafka = config.require_kafka()
    tls_of(config.http)
    login_of(config.http)
    config.events.require_users(kafka.topics)
    for topic in kafka.topics:
        MessageDecoder(config.events, topic, ())
    nowhere = kafka.model_copy(update={"client": kafka.client | {"bootstrap.servers": ""}})
    close_all([Clients(nowhere).member()])


def _check_file(
    config: Config, arguments: argparse.Namespace, findings: Findings
) -> OutcomeCounter:
    extractor = ExplainingExtractor(define_all(config), config.events.for_topic(arguments.topic))
    review = SampleReview(extractor, arguments.show, findings)
    options = {"encoding": arguments.encoding, "decimal": arguments.decimal}
    source = file_source(arguments.sample, config.events, arguments.topic, **options)
    _say_heading(source.name)
    if arguments.topic is None and config.events.topics:
        _say(["Read without events.topics; add --topic NAME to read it as on a topic."])

    def explain(batch: LocatedBatch, extraction: Extraction) -> None:
        positions = batch.positions[: arguments.records - review.counter.read]
        _say(review.add(batch, extraction, [f"{batch.unit} {position}" for position in positions]))
        if len(positions) < batch.record_count:
            _say([f"Stopped after {arguments.records:,} records; --records reads more."])

    read_source(source, extractor, explain, max_records=arguments.records)
    if not review.counter.read:
        raise InputError(f"{source.name}: it has no rows")
    _say(review.summary())
    return review.counter


def _check_topics(config: Config, arguments: argparse.Namespace, findings: Findings) -> Counters:
    clients, definitions = Clients(config.require_kafka()), define_all(config)
    names = [arguments.topic] if arguments.topic else clients.kafka.topics
    cluster = Cluster(clients)
    try:
        topics = cluster.topics(names)
    except KafkaUnavailableError as error:
        print(printable(f"No record was checked: {error}. Fix kafka.client, or name a sample."))
        _say_speeds(config, names)
        _say_sizes(config)
        return [None]
    _say_sizes(config, sum(topic.partitions for topic in topics.values()) or 1)

    counters: Counters = []
    for name in names:
        _say_heading(f"Topic {name}, newest first")
        extractor = ExplainingExtractor(definitions, config.events.for_topic(name))
        decoder = MessageDecoder(config.events, name, extractor.paths())
        try:
            if name not in topics:
                raise KafkaUnavailableError("the topic does not exist")
            records = latest_records(clients, cluster, topics[name], arguments.records)
            payloads = [record.value() for record in records]
            batch = decoder.decode(records, payloads)
            as_served = _services_decoder(config, name)
            as_served.decode(records, payloads)
            is_compacted = cluster.is_compacted(name)
        except (KafkaUnavailableError, RegistryUnavailableError) as error:
            _say([f"No record was checked: {error}.", str(_services_decoder(config, name).speed)])
            counters.append(None)
            continue
        review = SampleReview(extractor, arguments.show, findings)
        places = [f"partition {r.partition()} offset {r.offset()}" for r in records]
        _say(review.add(batch, extractor.extract(batch), places))
        _say(review.summary() if records else ["It has no records yet."])
        _say([str(as_served.speed), *[_COMPACTED] * is_compacted])
        counters.append(review.counter)
    return counters


def _services_decoder(config: Config, topic: str) -> MessageDecoder:
    """It reads only the config's fields, which is what decides its speed."""
    extractor = Extractor(define_all(config), config.events.for_topic(topic))
    return MessageDecoder(config.events, topic, extractor.paths())


def _say_sizes(config: Config, partitions: int = 1) -> None:
    sizes = {definition.name: size_of(definition) for definition in define_all(config)}
    _say_heading(f"Memory in each replica, on {partitions:,} partition{'s' * (partitions > 1)}")
    for name, size in sizes.items():
        each = round(size.per_partition / MIB)
        more = f", and {each:,} more for each further partition" if each else ""
        if config.experiments[name].per_user:
            more = ", and a row for each user"
        _say([f"{name}: about {size.mebibytes(partitions):,} MiB{more}."])
    total = (
        _IDLE_MIB
        + sum(size.fixed + partitions * size.per_partition for size in sizes.values()) // MIB
    )
    if total > _POD_MIB:
        _say(
            [
                f"Warning: with the service itself that is about {total:,} MiB. The pods of the "
                f"chart and the manifests have a limit of {_POD_MIB} MiB; raise it."
            ]
        )


def _say_speeds(config: Config, topics: Iterable[str]) -> None:
    for topic in topics:
        print(printable(str(_services_decoder(config, topic).speed)))


def _say_heading(text: str) -> None:
    print(f"\n{printable(text)}:")


def _say(lines: Iterable[str]) -> None:
    for line in lines:
        print(f"  {printable(line)}")
