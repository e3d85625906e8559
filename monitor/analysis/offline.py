"""Counting and analysing experiments without Kafka, through the same stages as the service."""

import pickle
import time
import weakref
from collections.abc import Sequence
from dataclasses import astuple, replace
from tempfile import SpooledTemporaryFile

from monitor.analysis import report_experiment
from monitor.config import Config, Definition, define_all
from monitor.counting.ledger import Ledger
from monitor.counting.ledger.projection import is_before_start
from monitor.counting.sketch import UserSketch
from monitor.counting.sums import Tally, empty_tally, seeded, with_rows
from monitor.counting.sums.axes import phases_of
from monitor.counting.sums.samples import EVERYONE, Census, phase_label
from monitor.events.batch import Batch
from monitor.events.extraction import Extraction, Extractor
from monitor.events.outcomes import OutcomeCounter
from monitor.events.rows import NO_VARIANT, Rows
from monitor.report import Attribution, RecordCounts, Report

_HELD_IN_MEMORY_BYTES = 32 << 20


class OfflineRun:
    """Counts every experiment of a config. Call `add` with each batch, then `report`."""

    def __init__(self, config: Config, spare_paths: Sequence[str] = ()) -> None:
        self.definitions = {definition.name: definition for definition in define_all(config)}
        self.counter = OutcomeCounter()
        self._config = config
        self._spare_paths = spare_paths
        self._extractors: dict[str | None, Extractor] = {}
        self._tallies = {name: empty_tally(d) for name, d in self.definitions.items()}
        self.sketches = {name: UserSketch(d) for name, d in self.definitions.items()}
        self._ledgers = {
            n: self._ledger(d) for n, d in self.definitions.items() if d.settings.per_user
        }

    def extractor(self, topic: str | None = None) -> Extractor:
        """The extractor with `topic`'s overrides, or with the shared settings for None."""
        if topic not in self._extractors:
            reading = self._config.events.for_topic(topic)
            self._extractors[topic] = Extractor(
                list(self.definitions.values()), reading, self._spare_paths
            )
        return self._extractors[topic]

    def add(self, batch: Batch, topic: str | None = None) -> Extraction:
        extraction = self.extractor(topic).extract(batch)
        self.counter.add(batch.record_count, extraction.outcomes)
        for name, rows in extraction.rows.items():
            self.add_rows(name, rows)
        return extraction

    def add_rows(self, experiment: str, rows: Rows) -> None:
        """Count rows that were extracted already."""
        if experiment in self._ledgers:
            self._ledgers[experiment].add(rows, time.time())
            # Files come in any order, so their event times never make anything late.
            self._ledgers[experiment].advance(watermark=0)
        else:
            definition = self.definitions[experiment]
            self._fold(definition, seeded(rows, definition.salt))

    def tally(self, experiment: str) -> Tally:
        ledger = self._ledgers.get(experiment)
        return ledger.tally if ledger else self._tallies[experiment]

    def report(self) -> Report:
        counter = self.counter
        return Report(
            records=RecordCounts(counter.read, counter.rejected, counter.ignored),
            experiments=tuple(
                report_experiment(definition, self.tally(name), sketch=self.sketches.get(name))
                for name, definition in self.definitions.items()
            ),
        )

    def _ledger(self, definition: Definition) -> Ledger:
        return Ledger(definition, is_finite=True)

    def _fold(self, definition: Definition, rows: Rows) -> None:
        name = definition.name
        self._tallies[name] = with_rows(definition, self._tallies[name], rows, time.time())
        if sketch := self.sketches.get(name):
            sketch.add(rows)


class FileRun(OfflineRun):
    """A run over files. Call `finish` after the last batch.

    Since the data has an end, it counts every user and not a sample, and it holds outcomes back
    until all exposures are known, so that the order of the files does not matter.
    """

    def __init__(self, config: Config, spare_paths: Sequence[str] = ()) -> None:
        super().__init__(config, spare_paths)
        self.sketches.clear()
        self._censuses = {
            name: Census(definition.phases, len(definition.variants))
            for name, definition in self.definitions.items()
            if not definition.settings.per_user
        }
        self._outcomes = SpooledTemporaryFile(_HELD_IN_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._outcomes.close)  # bad input ends a run before `finish`

    def add_rows(self, experiment: str, rows: Rows) -> None:
        definition = self.definitions[experiment]
        if definition.has_outcomes:
            is_outcome = (rows.variants == NO_VARIANT) & ~is_before_start(rows, definition)
            if is_outcome.any():
                pickle.dump((experiment, tuple(rows.take(is_outcome))), self._outcomes)
                rows = rows.take(~is_outcome)
        if rows.size:
            super().add_rows(experiment, rows)

    def finish(self) -> None:
        """Attributes the outcomes, now that every exposure is known."""
        for name, ledger in self._ledgers.items():
            if self.definitions[name].has_outcomes:
                ledger.close_exposures()
        with self._outcomes as held:
            end = held.tell()
            held.seek(0)
            while held.tell() < end:
                experiment, columns = pickle.load(held)
                super().add_rows(experiment, Rows._make(columns))

    def tally(self, experiment: str) -> Tally:
        tally = super().tally(experiment)
        if experiment in self._ledgers:
            unclaimed = sum(astuple(tally.attribution))
            return replace(tally, attribution=Attribution(waiting=unclaimed))
        by_phase = enumerate(self._censuses[experiment].samples())
        everyone = {phase_label(EVERYONE, phase): sample for phase, sample in by_phase}
        return replace(tally, samples={**tally.samples, **everyone})

    def _ledger(self, definition: Definition) -> Ledger:
        # An outcome that no exposure claims at the end has nothing left to wait for.
        settings = definition.settings.model_copy(update={"max_waiting": 1})
        return Ledger(replace(definition, settings=settings), is_finite=True)

    def _fold(self, definition: Definition, rows: Rows) -> None:
        super()._fold(definition, rows)
        phases = phases_of(definition, rows.times) if definition.phases > 1 else None
        self._censuses[definition.name].add(rows.users, phases, rows.variants)
