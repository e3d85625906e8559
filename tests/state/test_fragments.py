import random

import pytest

from monitor.kafka.cluster import Source
from monitor.state.encoding import StateKey, decode_key
from monitor.state.topic import FRAGMENT_BYTES, Assembler, MissingFragmentError, split

KEY = StateKey("e", "edition", Source("t", "id", 0))
VALUE = random.Random(0).randbytes(2 * FRAGMENT_BYTES + 1)


def given(assembler, fragments, written_at=2e10):
    keys = [decode_key(key) for key, _ in fragments]
    for key, (_, value) in zip(keys, fragments, strict=True):
        assembler.add_fragment(key, value, written_at)
    return set(keys)


def test_fragments_die_with_their_head_and_not_while_another_writer_is_halfway():
    assembler, (old, old_head), (new, new_head) = (
        Assembler(),
        split(KEY, VALUE),
        split(KEY, VALUE[::-1]),
    )
    old_keys = given(assembler, old)
    given(assembler, new[:1])
    assert assembler.whole(KEY, old_head) == VALUE
    assert assembler.take_dead() == set()
    given(assembler, new[1:])
    assert assembler.whole(KEY, new_head) == VALUE[::-1]
    assert assembler.take_dead() == old_keys


def test_a_head_with_a_fragment_missing_is_refused_and_orphans_are_dropped_in_time():
    assembler, (fragments, head) = Assembler(), split(KEY, VALUE)
    orphans = given(assembler, split(KEY, VALUE)[0], written_at=0)
    given(assembler, fragments[1:])
    with pytest.raises(MissingFragmentError):
        assembler.whole(KEY, head)
    assert assembler.take_dead() == orphans
