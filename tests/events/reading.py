"""Records through the service's decoding stages, without a broker."""

import json
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from monitor.analysis.offline import OfflineRun
from monitor.config import Config, parse_config
from monitor.events.diagnosis.findings import Findings
from monitor.events.formats.messages import MessageDecoder
from monitor.events.outcomes import Outcome

CONFIG = {
    "measures": {
        "displays": {"event": "display"},
        "clicks": {"event": "click"},
        "revenue": {"event": "purchase", "value": "amount"},
    },
    "metrics": {
        "ctr": {"numerator": "clicks", "denominator": "displays"},
        "revenue": {"numerator": "revenue"},
    },
    "experiments": {
        "ranker": {"control": "A", "variants": {"A": 1, "B": 1}, "metrics": ["ctr", "revenue"]}
    },
}
EVENT = {"user_id": "u1", "experiment": "ranker", "variant": "A", "event": "display"}


def config_with(*, ranker=None, measures=None, **sections):
    experiments = {"ranker": CONFIG["experiments"]["ranker"] | (ranker or {})}
    measures = CONFIG["measures"] | (measures or {})
    return CONFIG | {"experiments": experiments, "measures": measures} | sections


@dataclass
class Message:
    payload: bytes | None
    record_key: bytes | None = None
    record_headers: list | None = None
    milliseconds: int = -1
    topic: str = "events"

    def key(self):
        return self.record_key

    def headers(self):
        return self.record_headers

    def timestamp(self):
        return 1, self.milliseconds


def message(record, **options):
    if isinstance(record, Message):
        return record
    is_encoded = record is None or isinstance(record, bytes)
    return Message(record if is_encoded else json.dumps(record).encode(), **options)


@dataclass
class Reading:
    run: OfflineRun
    outcomes: list = field(default_factory=list)
    """Labels, in the records' order within each topic."""
    times: list = field(default_factory=list)
    rows: list = field(default_factory=list)
    findings: Findings = field(default_factory=Findings)

    @property
    def counts(self):
        return Counter(self.outcomes)

    def sums(self, experiment):
        sums = self.run.tally(experiment).sums
        return sums.reshape(-1, *sums.shape[-3:]).sum(axis=0)

    def totals(self, measure, experiment="ranker"):
        definition = self.run.definitions[experiment]
        sums = self.sums(experiment)[:, definition.columns[measure], 0]
        return dict(zip(definition.variants, sums.tolist(), strict=True))

    def replicates(self, experiment="ranker"):
        """Every weighted sum, by measure name. Equal only if the users are the same too."""
        sums, columns = self.sums(experiment), self.run.definitions[experiment].columns
        return {name: sums[:, column].tolist() for name, column in columns.items()}


def read(records, config=CONFIG, batch_size=None):
    parsed = config if isinstance(config, Config) else parse_config(config)
    messages = list(map(message, records))
    reading = Reading(OfflineRun(parsed))
    for topic in dict.fromkeys(m.topic for m in messages):
        decoder = MessageDecoder(parsed.events, topic, reading.run.extractor(topic).paths())
        own = [m for m in messages if m.topic == topic]
        size = batch_size or len(own)
        for part in (own[start : start + size] for start in range(0, len(own), size)):
            extraction = reading.run.add(decoder.decode(part, [m.payload for m in part]), topic)
            in_order = extraction.outcomes[np.argsort(extraction.records, kind="stable")]
            reading.outcomes += (Outcome(outcome).label for outcome in in_order)
            if rows := extraction.rows.get("ranker"):
                reading.times += rows.times.tolist()
                reading.rows.append(rows)
            reading.findings.add(reading.run.extractor(topic), extraction)
    return reading


def outcome(record, config=CONFIG):
    [only] = read([record], config).outcomes
    return only
