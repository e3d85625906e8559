from monitor.kafka.cluster import Source, Topic
from monitor.service.coverage import LogEnds, coverage_of
from monitor.state.position import Progress

TOPIC = Topic("t", "new", 2)
FIRST, SECOND = TOPIC.sources


def ends_after(seconds, start, rate):
    ends = LogEnds(refresh_seconds=3)
    for at in range(0, seconds + 1, 3):
        ends.record(dict.fromkeys(TOPIC.sources, start + rate * at), at)
    return ends


def test_a_busy_partition_two_refreshes_behind_is_not_behind():
    assert not ends_after(30, 0, 1000).is_behind(FIRST, Progress(0, 24_000))


def test_overdue_records_matter_once_they_pass_a_hundredth():
    ends = ends_after(30, 1_000_000, 1000)  # 1,021,000 were due nine seconds ago
    assert not ends.is_behind(FIRST, Progress(0, 1_011_000))
    assert ends.is_behind(FIRST, Progress(0, 1_010_000))


def test_any_record_left_unread_for_five_minutes_matters():
    assert not ends_after(297, 10**9, 1).is_behind(FIRST, Progress(0, 10**9 - 1))
    assert ends_after(303, 10**9, 1).is_behind(FIRST, Progress(0, 10**9 - 1))


def test_a_bulk_load_matters_at_once():
    ends = ends_after(30, 100, 0)
    ends.record({FIRST: 1_000_000}, 31)
    assert ends.is_behind(FIRST, Progress(0, 300_000))


def test_a_new_replica_takes_all_that_it_finds_as_due():
    assert ends_after(0, 5000, 0).is_behind(FIRST, Progress(0, 4000))


def test_a_partition_whose_end_is_unknown_is_behind_and_the_lag_undefined():
    ends = LogEnds(3)
    ends.record({FIRST: 10}, 0)
    progress = dict.fromkeys(TOPIC.sources, Progress(0, 10))
    coverage = coverage_of(progress, ["t"], {"t": TOPIC}, ends)
    assert (coverage.partitions_behind, coverage.lag) == (1, None)


def test_missing_partitions_missing_topics_and_replaced_topics_are_counted():
    progress = {FIRST: Progress(0, 90), Source("t", "old", 0): Progress(0, 5, missed=2)}
    coverage = coverage_of(progress, ["t", "absent"], {"t": TOPIC}, ends_after(0, 100, 0))
    assert (coverage.partitions_missing, coverage.missing_topics) == (2, ("absent",))
    assert coverage.lag is None
    coverage = coverage_of(progress, ["t"], {"t": TOPIC}, ends_after(0, 100, 0))
    assert (coverage.lag, coverage.missed_records, coverage.recreated_topics) == (110, 2, 1)
