"""The table of sizes in docs/limits.md has the code's own numbers."""

import re

from monitor.calibration.study import MAX_LOOKS
from monitor.config.base import _MAX_DAYS, MAX_NAME_LENGTH
from monitor.config.experiments import MAX_PHASES, MAX_VARIANTS
from monitor.config.loading import MAX_CONFIG_BYTES, MAX_NODES
from monitor.config.loading import MAX_DEPTH as CONFIG_DEPTH
from monitor.config.measures import MAX_SEGMENT_VALUES, MAX_VALUE
from monitor.config.paths import MAX_PATH_LENGTH, MAX_SEGMENTS
from monitor.config.root import MAX_SEGMENT_VALUES_IN_ALL
from monitor.counting.sums.samples import MAX_USERS
from monitor.events.each import MAX_EVENTS_PER_RECORD, MAX_INHERITED_BYTES
from monitor.events.formats.json_text import MAX_DEPTH, MAX_RECORD_BYTES
from monitor.events.formats.registry.items import _MAX_DECIMAL_BYTES, MAX_ITEMS
from monitor.events.formats.registry.protobuf import _MAX_FIELDS
from monitor.files.json_records import MAX_DOCUMENT_BYTES
from monitor.files.tables.workbook import MAX_MEMORY_BYTES, MAX_UNPACKED_BYTES
from monitor.stats.user_sample import SAMPLE_SIZE
from tests.support.manual import DOCS

UNITS = {"": 1, "MiB": 1 << 20, "GiB": 1 << 30, "million": 10**6}
SIZES = {
    "The config file": [MAX_CONFIG_BYTES, CONFIG_DEPTH, MAX_NODES],
    "A name": [MAX_NAME_LENGTH],
    "A path": [MAX_SEGMENTS, MAX_PATH_LENGTH],
    "A duration": [_MAX_DAYS],
    "An experiment": [MAX_VARIANTS, MAX_PHASES],
    "A segment's values": [MAX_SEGMENT_VALUES, MAX_SEGMENT_VALUES_IN_ALL],
    "A record": [MAX_RECORD_BYTES, MAX_EVENTS_PER_RECORD],
    "Fields inherited through `each`, counted for every event": [MAX_INHERITED_BYTES],
    "List items, map entries and nested messages in an Avro or Protobuf record": [MAX_ITEMS],
    "Fields in a Protobuf record": [_MAX_FIELDS],
    "Nesting in JSON or Avro": [MAX_DEPTH],
    "The size of a value": [MAX_VALUE],
    "A binary decimal": [_MAX_DECIMAL_BYTES],
    "An experiment's users in the service, without `per_user`": [SAMPLE_SIZE],
    "The same in `analyze`": [MAX_USERS],
    "A JSON file that is one array or object": [MAX_DOCUMENT_BYTES],
    "A workbook": [MAX_UNPACKED_BYTES, MAX_MEMORY_BYTES],
    "The looks of `calibrate`": [MAX_LOOKS],
}
# The protobuf library sets this one.
ELSEWHERE = {"Nesting in Protobuf"}


def numbers(cell):
    found = re.findall(r"(\d[\d,e]*) ?(MiB|GiB|million|)", cell)
    return [float(digits.replace(",", "")) * UNITS[unit] for digits, unit in found]


def test_the_sizes_are_the_codes():
    section = (DOCS / "limits.md").read_text().partition("\n## Sizes\n")[2].partition("\n## ")[0]
    _, *rows = re.findall(r"^\| (.*?) \| (.*?) \|", section, re.MULTILINE)
    assert {what: numbers(most) for what, most in rows if what not in ELSEWHERE} == SIZES
