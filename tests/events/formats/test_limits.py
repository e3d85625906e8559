import gc
import json
import tracemalloc

import pytest

from monitor.analysis.offline import OfflineRun
from monitor.config import parse_config
from monitor.events.each import MAX_EVENTS_PER_RECORD
from monitor.events.formats.json_text import MAX_DEPTH, MAX_RECORD_BYTES
from monitor.events.formats.messages import MessageDecoder
from tests.events.reading import CONFIG, EVENT, config_with, message, outcome, read

OPENING = json.dumps(EVENT).encode()[:-1] + b', "extra": '


@pytest.fixture(params=[CONFIG, config_with(events={"each": "batch"})], ids=["fast", "slow"])
def config(request):
    return request.param


@pytest.mark.parametrize(("over", "reason"), [(0, "used"), (1, "too_large")])
def test_size(config, over, reason):
    padding = b"x" * (MAX_RECORD_BYTES - len(OPENING) - 3 + over)
    assert outcome(OPENING + b'"%s"}' % padding, config) == reason


@pytest.mark.parametrize(
    ("depth", "reason"), [(MAX_DEPTH, "used"), (MAX_DEPTH + 1, "too_deep"), (500_000, "too_deep")]
)
def test_depth(config, depth, reason):
    assert outcome(OPENING + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}", config) == reason


def test_brackets_in_text_and_side_by_side_are_not_depth():
    assert outcome(EVENT | {"text": '\\"[{' * 500, "wide": [[]] * 500}) == "used"


def test_json_in_a_string_has_the_same_depth_limit():
    record = EVENT | {"body": '{"id": 1, "a": ' + "[" * 100_000 + "]" * 100_000 + "}"}
    assert outcome(record, config_with(events={"fields": {"user": "body.id"}})) == "missing_user"


def test_events_in_one_record():
    config = config_with(events={"each": "batch"})
    full = read([EVENT | {"batch": [{}] * MAX_EVENTS_PER_RECORD}], config)
    assert full.totals("displays")["A"] == MAX_EVENTS_PER_RECORD
    assert outcome(EVENT | {"batch": [{}] * (MAX_EVENTS_PER_RECORD + 1)}, config) == "too_large"


def test_a_large_field_is_not_copied_into_thousands_of_events():
    record = EVENT | {"context": {"id": "u" * 500_000}, "batch": [{}] * 50_000}
    assert outcome(record, config_with(events={"each": "batch"})) == "too_large"


def test_a_flood_of_distinct_unknown_names_grows_no_memory():
    config = parse_config(CONFIG)
    run = OfflineRun(config)
    decoder = MessageDecoder(config.events, "events", run.extractor().paths())

    def flood(numbers):
        keys = ("experiment", "variant", "event")
        records = [message(EVENT | {key: f"name-{n}"}) for n in numbers for key in keys]
        records += [message(b"broken-%d" % number) for number in numbers]
        run.add(decoder.decode(records, [record.payload for record in records]))

    flood(range(100))
    tracemalloc.start()
    flood(range(100, 3100))
    gc.collect()
    kept, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert run.counter.rejected["unknown_variant"] == 3100
    assert kept < 30_000  # remembering one kind of name would take ten times that
