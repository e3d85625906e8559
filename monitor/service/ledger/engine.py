"""The engine for editions with a ledger: it sends each row to the part that holds its user."""

import logging
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message, Producer
from msgspec.structs import replace

from monitor.arrays import Ints
from monitor.config.base import microseconds
from monitor.counting.sums import newest_credible_time
from monitor.counting.sums.timeline import FAR
from monitor.editions.isolation import Isolation
from monitor.editions.recount import marked_if_pruned, retracted
from monitor.events.rows import NO_VARIANT, Rows, joined, no_rows_of
from monitor.events.values import NO_TIME
from monitor.kafka.clients import KafkaUnavailableError
from monitor.kafka.cluster import OffsetAndEpoch, Source
from monitor.kafka.throttle import ThrottledLog
from monitor.report import Cause
from monitor.service.coverage import Ends, LogEnds
from monitor.service.ledger.owned_parts import OwnedParts
from monitor.service.reading.inputs import Lane, ReadPosition
from monitor.service.reading.pending import PartitionRows, Stream, from_place
from monitor.service.reading.resuming import LogExtents
from monitor.service.topics import Topics
from monitor.state.catalog import Catalog
from monitor.state.encoding import StateKey
from monitor.state.plan import LiveEdition
from monitor.state.position import ORDINAL_BITS, InputState, Progress, inputs_by_source
from monitor.state.repartition import Load, PositionedRows, Span, encode_records, interleaved

log = logging.getLogger(__name__)


_WATERMARK_ROWS = 9


_SEND_SECONDS = 0.25
_MAX_UNDELIVERED_BYTES = 32 << 20
_PATIENCE_SECONDS = 120  # for a slow partition that does not move, beyond kafka.idle_seconds


class Feed:
    """One input partition's rows on their way to one edition's ledger, and its watermark."""

    def __init__(
        self,
        source: Source,
        start: Progress,
        inputs: Sequence[InputState],
        no_rows: Rows,
        opens: bool,
    ) -> None:
        self.source = source
        self.held = self._no_rows = no_rows.placed(PositionedRows, no_rows.places)
        """Rows not yet sent."""
        self.watermark = min((state.watermark for state in inputs), default=NO_TIME)
        self.is_idle = bool(inputs) and all(state.is_idle for state in inputs)
        self.is_past_end = False
        self.recount_end = 0
        """The offset up to which some part takes back what its origin had counted."""
        self._opening = start if opens else None
        self._rewinds = start.rewinds
        self._seen: OffsetAndEpoch | None = None
        self._sent = self.position = start.next_offset << ORDINAL_BITS
        self._told = self._news
        self._newest = self.watermark
        self._recent = np.full(_WATERMARK_ROWS, self.watermark)
        self._last_row_at = time.monotonic()
        self._sent_ahead = np.empty(0, np.int64)

    def take(
        self, pieces: Sequence[PartitionRows], next_offset: int, seen: OffsetAndEpoch | None = None
    ) -> None:
        """Accept the rows read up to `next_offset`."""
        self._seen = seen
        if pieces:
            read = joined(pieces)
            ordinals = np.arange(read.size) - _run_starts(read.offsets)
            rows = read.placed(PositionedRows, read.offsets << ORDINAL_BITS | ordinals)
            rows = from_place(rows, self.position)
            if rows.size:
                self.held = joined([self.held, rows]) if self.held.size else rows
                self.is_idle, self._last_row_at = False, time.monotonic()
        self.position = max(self.position, next_offset << ORDINAL_BITS)

    def note_caught_up(self, idle_seconds: float) -> None:
        """Mark the partition as idle if it has brought no row for `idle_seconds`."""
        if not self.held.size and time.monotonic() - self._last_row_at >= idle_seconds:
            self.is_idle = True
            # One live event among those of an old backfill must not close every window.
            if self.watermark == NO_TIME or self._newest - self.watermark <= FAR:
                self.watermark = max(self.watermark, self._newest)

    def sendable(self, limit: int, budget: int, *, every_row: bool = False) -> int:
        """How many held rows may go, if only `budget` outcomes may be sent later than `limit`.

        With `every_row`, as for windows, rows that name their variant may have to wait too.
        """
        times = self.held.times
        self._sent_ahead = self._sent_ahead[self._sent_ahead > limit]
        is_ahead = (
            ((self.held.variants == NO_VARIANT) | every_row)
            & (times > limit)
            & (times <= time.time() * 1e6)
        )
        ahead = np.flatnonzero(is_ahead)
        room = max(0, budget - len(self._sent_ahead))
        self._sent_ahead = np.append(self._sent_ahead, times[ahead[:room]])
        if len(ahead) <= room:
            return self.held.size
        # A record that has begun goes whole, as an edit can go on only from between records.
        offsets = self.held.positions >> ORDINAL_BITS
        stop = ahead.item(room)
        return int(offsets.searchsorted(offsets[stop - 1], "right")) if stop else 0

    def release(self, count: int) -> Load | None:
        """Take the first `count` held rows as the next span. None if there is nothing to tell."""
        rows, self.held = self.held.take(slice(count)), self.held.take(slice(count, None))
        if rows.size:
            now = time.time()
            self._newest = max(self._newest, newest_credible_time(rows.times, now))
            # A median, so that one wrong timestamp cannot make everything else late.
            self._recent = np.append(self._recent, rows.times[-_WATERMARK_ROWS:])[-_WATERMARK_ROWS:]
            middle = np.sort(self._recent)[[_WATERMARK_ROWS // 2]]
            self.watermark = max(self.watermark, newest_credible_time(middle, now))
        end = self.held.positions.item(0) if self.held.size else self.position
        if not self.held.size:
            self.held = self._no_rows  # an empty view would keep the batch alive
        if end == self._sent and not self._opening and self._told == self._news:
            return None
        span = Span(
            self.source,
            self._sent,
            end,
            self._opening,
            self._rewinds,
            self.watermark,
            self.is_idle,
            seen=self._seen,
            is_past_end=self.is_past_end,
        )
        self._sent, self._opening, self._told = end, None, self._news
        return span, rows

    @property
    def _news(self) -> tuple[int, bool, bool]:
        """What a span tells beside its rows."""
        return self.watermark, self.is_idle, self.is_past_end


class LedgerEngine:
    """Counts the editions that need a ledger. It is an `Engine`; see there for each method.

    It sends their rows through the repartition topic. `parts` receives this replica's share.
    """

    def __init__(
        self,
        parts: OwnedParts,
        catalog: Catalog,
        isolation: Isolation,
        producer: Producer,
        topics: Topics,
        ends: LogEnds,
    ) -> None:
        self.parts = parts
        self._editions: Sequence[LiveEdition] = ()
        self._opened: Sequence[LiveEdition] = ()
        """The editions that the input is read for."""
        self._isolation, self._topics = isolation, topics
        self._send_at = 0.0
        self._catalog, self._producer, self._ends = catalog, producer, ends
        self._feeds: dict[str, dict[Source, Feed]] = defaultdict(dict)
        # For a feed and a part: where a span landed in the repartition topic, and its end.
        self._receipts: dict[Feed, dict[StateKey, tuple[int, int]]] = {}
        self._failed: set[Feed] = set()
        self._undelivered_bytes = 0
        self._topic_id: str | None = None
        self._waiting_since: dict[str, tuple[int, float]] = {}
        self._log = ThrottledLog(log)

    @property
    def editions(self) -> Sequence[LiveEdition]:
        return self._isolation.running(self._editions)

    @property
    def is_due(self) -> bool:
        return bool(self._sending) and time.monotonic() >= self._send_at

    def assign(self, editions: Sequence[LiveEdition], topics: Topics) -> None:
        self._editions, self._topics = editions, topics
        self._opened = list(filter(self.can_open, editions))
        self.parts.assign(editions, topics)

    def can_open(self, live: LiveEdition) -> bool:
        """False until all parts of a ledger have taken over from its origin."""
        edition = live.edition
        return not edition.origin or len(self._catalog.snapshots(edition)) >= len(edition.parts)

    def is_new(self, live: LiveEdition, source: Source) -> bool:
        return len(self._inputs(live).get(source, ())) < len(live.edition.parts)

    def stored(self, sources: Collection[Source]) -> Iterator[tuple[Source, Progress]]:
        for inputs in map(self._inputs, self._sending):
            yield from ((s, state.progress) for s in sources for state in inputs.get(s, ()))

    def open(self, extents: LogExtents) -> None:
        for source in extents.sources:
            for live in self._sending:
                with self._isolation.step(live.name, Cause.RESTORING):
                    self._open(live, source, extents)

    def close(self, sources: Collection[Source]) -> None:
        for source, live in product(sources, self._opened):
            if feed := self._feeds[live.id].pop(source, None):
                del self._receipts[feed]
                self._failed.discard(feed)

    def positions(self, source: Source) -> Iterator[tuple[str, ReadPosition]]:
        for live in self._sending:
            feed = self._feeds[live.id][source]
            offset = feed.position >> ORDINAL_BITS
            yield live.id, ReadPosition(offset, feed.recount_end, feed.held.size > 0)

    def settle(self, lanes: Sequence[Lane]) -> Iterator[set[Source]]:
        yield self._forward(lanes)
        self._send_at = time.monotonic() + _SEND_SECONDS

    def subtotal(self, live: LiveEdition) -> None:
        """None: a ledger's sums are served only from its checkpoints."""

    def checkpoint(self, ends: Ends) -> None:
        self.parts.checkpoint(ends)

    def queue_snapshots(self, current: Collection[Source], refresh_seconds: float) -> None:
        """Nothing: `checkpoint` has stored them."""

    @property
    def _sending(self) -> Sequence[LiveEdition]:
        return self._isolation.running(self._opened)

    def _open(self, live: LiveEdition, source: Source, extents: LogExtents) -> None:
        inputs = self._inputs(live)
        feed = _new_feed(self._catalog, live, source, inputs, extents)
        ends = (state.progress.recount[1] for state in inputs.get(source, ()))
        feed.recount_end = min(max(ends, default=0), extents.end(source))
        self._feeds[live.id][source], self._receipts[feed] = feed, {}

    def _forward(self, lanes: Sequence[Lane]) -> set[Source]:
        """Send the pending rows. Returns the partitions whose rows must be sent again."""
        for lane in lanes:
            lane.held = set()
        if not self._sending:
            return set()
        topic_id = self._topics.by_name[self._topics.kafka.repartition_topic].id
        previous_id, self._topic_id = self._topic_id or topic_id, topic_id
        if previous_id != topic_id:
            return set(lanes[0].cursors)
        if self._undelivered_bytes > _MAX_UNDELIVERED_BYTES and self._producer.flush(1):
            raise KafkaUnavailableError("cannot write to the repartition topic fast enough")
        lost = {feed.source for feed in self._failed}
        for live in self._sending:
            with self._isolation.step(live.name, Cause.LEDGER):
                fed = [(lane, feed) for lane in lanes for feed in self._fed(live, lane)]
                self._send(live, list(filter(None, self._release(live))))
                for lane, feed in fed:
                    if feed.held.size:
                        lane.held.add(feed.source)
                lost |= self._unreceived(live)
        return lost

    def _fed(self, live: LiveEdition, lane: Lane) -> Iterator[Feed]:
        """Give a lane's pending rows to the feeds that it reads for, and yield those feeds."""
        topics, earlier = self._topics.kafka.topics, live.earlier
        new = {t: lane.pending.take(Stream(live.id, t)) for t in topics}
        old = {t: lane.pending.take(Stream(live.id, t, is_retracted=True)) for t in topics}
        for source, cursor in lane.cursors.items():
            if live.id not in cursor.editions:
                continue
            feed = self._feeds[live.id][source]
            pieces, taken = (by[source.topic].get(source.partition, []) for by in (new, old))
            if earlier and (pieces or taken):
                taken = [
                    retracted(rows, (0, feed.recount_end), live.edition.recount_from)
                    for rows in taken
                ]
                pieces = [interleaved(pieces, taken, earlier, live.definition)]
            feed.take(pieces, cursor.position, cursor.seen)
            if end := live.definition.settings.end:
                feed.is_past_end = microseconds(end) <= cursor.event_time <= time.time() * 1e6
            if cursor.position >= self._ends.earlier.get(source, cursor.position + 1):
                feed.note_caught_up(self._topics.kafka.idle_seconds)
            yield feed

    def _release(self, live: LiveEdition) -> Iterator[Load | None]:
        """Take what each feed may send, keeping the partitions close in event time.

        That way few outcomes have to wait for their exposures.
        """
        settings, feeds = live.definition.settings, self._feeds[live.id]
        has_window = any(measure.has_window for measure in live.definition.measures)
        if not (live.definition.has_outcomes or has_window):
            yield from (feed.release(feed.held.size) for feed in feeds.values())
            return
        watermarks = self._active_watermarks(live)
        slowest = sorted(watermarks, key=watermarks.__getitem__)[:2]
        is_stuck = bool(slowest) and self._is_stuck(live.id, watermarks[slowest[0]])
        budget = max(1, settings.max_waiting // (2 * len(self._topics.sources) or 1))
        for source, feed in feeds.items():
            other = next((watermarks[slow] for slow in slowest if slow != source), None)
            count = feed.held.size
            if count and other is not None and not is_stuck:
                if source == slowest[0]:  # it must always be able to move
                    other = max(other, feed.held.times.item(0))
                limit = other + int(settings.lateness_seconds * 1e6)
                count = feed.sendable(limit, budget, every_row=has_window)
            yield feed.release(count)

    def _active_watermarks(self, live: LiveEdition) -> dict[Source, int]:
        """The watermarks of the partitions that are not idle.

        They come from this replica's feeds where it has them, and from the checkpoints elsewhere.
        """
        feeds, inputs, watermarks = self._feeds[live.id], self._inputs(live), {}
        for source in self._topics.sources:
            stored = (
                inputs[source] if len(inputs.get(source, ())) == len(live.edition.parts) else []
            )
            states: Sequence[Feed | InputState] = [feeds[source]] if source in feeds else stored
            due = self._ends.earlier.get(source, 0) << ORDINAL_BITS
            if not states or not all(state.is_idle and state.position >= due for state in states):
                watermarks[source] = min((state.watermark for state in states), default=NO_TIME)
        return watermarks

    def _is_stuck(self, edition: str, slowest: int) -> bool:
        """Whether the slowest watermark has stood still for too long to wait for it."""
        watermark, since = self._waiting_since.get(edition, (None, 0.0))
        if watermark != slowest:
            self._waiting_since[edition] = slowest, (since := time.monotonic())
        return time.monotonic() - since > self._topics.kafka.idle_seconds + _PATIENCE_SECONDS

    def _send(self, live: LiveEdition, loads: list[Load]) -> None:
        parts, feeds = len(live.edition.parts), self._feeds[live.id]
        homes = [rows.users % np.uint64(parts) for _, rows in loads]
        for part, key in enumerate(live.edition.parts):
            own = (
                (span, rows.take(np.flatnonzero(home == part)))
                for (span, rows), home in zip(loads, homes, strict=True)
            )
            for value, spans in encode_records(key.encode(), own):
                contents = [(feeds[span.source], span) for span in spans]
                on_delivery = partial(self._on_delivery, key, contents, len(value))
                self._undelivered_bytes += len(value)
                topic = self._topics.kafka.repartition_topic
                try:
                    self._producer.produce(
                        topic, value, key.encode(), part, on_delivery=on_delivery
                    )
                except KafkaException as error:
                    on_delivery(error.args[0], None)

    def _on_delivery(
        self,
        key: StateKey,
        contents: list[tuple[Feed, Span]],
        size: int,
        error: KafkaError | None,
        message: Message | None,
    ) -> None:
        self._undelivered_bytes -= size
        if error:
            self._log.warning("send", "Cannot write to the repartition topic: %s", error.str())
        for feed, span in contents:
            if feed not in self._receipts:
                continue  # closed meanwhile
            if error or message is None:
                self._failed.add(feed)
            else:
                self._receipts[feed].setdefault(key, (message.offset() or 0, span.end))

    def _unreceived(self, live: LiveEdition) -> set[Source]:
        """Partitions with a span that a part has read past without being able to use it."""
        lost = set()
        for key in live.edition.parts:
            snapshot = self._catalog.get(key)
            if snapshot is None or snapshot.checkpoint.repartition_id != self._topic_id:
                continue
            positions = {state.source: state.position for state in snapshot.checkpoint.inputs}
            for source, feed in self._feeds[live.id].items():
                receipt = self._receipts[feed].get(key)
                if receipt and receipt[0] < snapshot.checkpoint.next_offset:
                    del self._receipts[feed][key]
                    if positions.get(source, -1) < receipt[1]:
                        lost.add(source)
        return lost

    def _inputs(self, live: LiveEdition) -> dict[Source, list[InputState]]:
        return inputs_by_source(
            s.checkpoint for s in self._catalog.snapshots(live.edition).values()
        )


def _run_starts(offsets: Ints) -> Ints:
    """For each row, the index of the first row of its record."""
    starts = np.arange(len(offsets))
    starts[1:][offsets[1:] == offsets[:-1]] = 0
    return np.maximum.accumulate(starts)


def _new_feed(
    catalog: Catalog,
    live: LiveEdition,
    source: Source,
    by_source: Mapping[Source, list[InputState]],
    extents: LogExtents,
) -> Feed:
    """A feed that starts where the part that is furthest behind needs it to."""
    no_rows = no_rows_of(live.definition)
    inputs = by_source.get(source, [])
    parts = [state.progress for state in inputs]
    start = extents.resumed(live.definition.name, source, parts) if parts else None
    if start and len(parts) == len(live.edition.parts):
        is_level = all(part.rewinds == start.rewinds for part in parts)
        return Feed(source, start, inputs, no_rows, opens=start not in parts or not is_level)
    known = {other: own[0].progress for other, own in by_source.items()}
    beginning = extents.beginning(live.definition, source, known)
    beginning = marked_if_pruned(catalog, live.edition, source, beginning, extents.firsts[source])
    if start:
        offset = min(start.next_offset, beginning.next_offset)
        beginning = replace(
            beginning, next_offset=offset, rewinds=start.rewinds, rewound_to=start.rewound_to
        )
    # A part is starting afresh, so the others' watermarks say nothing of what will be sent.
    return Feed(source, beginning, [], no_rows, opens=True)
