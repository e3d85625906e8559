"""What an edit keeps, decided from made-up progress and logs."""

import pytest

from monitor.config import define, parse_config
from monitor.config.identity import fingerprint, own_config
from monitor.editions import Log, StoredEdition, Verb, changes_of, propose
from monitor.kafka.cluster import Source
from monitor.state.position import Progress
from tests.support.traffic import EPOCH, experiment, service_config

SOURCE = Source("t", "id", 0)
CUT = (EPOCH + 600) * 10**6
WHOLE, AGED = {SOURCE: Log(0, 1000)}, {SOURCE: Log(600, 1000, CUT)}


def defined(*, topics=("t",), reading=None, measures=None, **settings):
    config = service_config({"topics": list(topics)}, e=experiment(**settings))
    config["measures"] |= {"anything": {}} | (measures or {})
    config["metrics"] |= {
        "per_click": {"numerator": "revenue", "denominator": "clicks"},
        "p50": {"quantile": 0.5, "of": "revenue"},
        "activity": {"numerator": "anything"},
    }
    config["segments"] = {"country": {"field": "country", "values": ["FR"]}}
    return define(parse_config(config | {"events": reading or {}}), "e")


def counted(edition, until=1000, **progress):
    return StoredEdition(
        edition, {SOURCE: Progress(0, until, **progress)}, {SOURCE: CUT}, until, True
    )


def first(**settings):
    (edition,) = propose(defined(**settings), [], WHOLE).editions
    return counted(edition)


def verbs(definition, stored, logs=AGED):
    proposal = propose(definition, stored, logs)
    return [verb for verb, _ in changes_of(definition, proposal, stored, logs, has_format_1=False)]


REVENUE = {"event": "purchase", "value": "amount"}


@pytest.mark.parametrize(
    ("edit", "expected"),
    [
        ({"control": "B", "variants": {"A": 1, "B": 9}, "min_duration": "7d"}, "keeps"),
        ({"metrics": ["ctr", "revenue", "per_click"]}, "keeps"),
        ({"metrics": ["ctr"]}, "keeps"),
        ({"end": "2027-01-01"}, "keeps recounts"),
        ({"measures": {"revenue": REVENUE | {"value": ["amount", "total"]}}}, "keeps recounts"),
        ({"variants": {"A": 1, "B": 1, "C": 1}}, "keeps recounts"),
        ({"metrics": ["ctr", "revenue", "p50"]}, "keeps counts lacks"),
        ({"segments": ["country"]}, "keeps counts lacks"),
        ({"start": EPOCH + 700}, "counts"),
        ({"variants": {"A": 1, "renamed": 1}}, "keeps recounts loses"),
        ({"measures": {"revenue": REVENUE | {"value": "total"}}}, "keeps counts loses"),
        ({"reading": {"fields": {"user": ["other_id", "user_id"]}}}, "counts loses"),
        ({"per_user": True}, "counts loses"),
    ],
    ids=str,
)
def test_each_edit_once_the_log_is_short(edit, expected):
    assert verbs(defined(**edit), [first()]) == expected.split()
    assert Verb.LOSE not in verbs(defined(**edit), [first()], WHOLE)


def test_a_whole_log_is_counted_from_zero_unless_it_is_compacted_or_changes_format():
    def origin(definition, logs):
        (edition,) = propose(definition, [first()], logs).editions
        return edition.origin

    assert origin(defined(end="2027-01-01"), WHOLE) is None
    assert origin(defined(end="2027-01-01"), {SOURCE: Log(0, 1000, is_compacted=True)})
    assert origin(defined(reading={"format": "tsv", "columns": ["user_id"]}), WHOLE)


def test_an_experiment_on_other_topics_takes_nothing_over():
    logs = {Source("other", "id", 0): Log(0, 5)}
    (edition,) = propose(defined(topics=["other"]), [first()], logs).editions
    assert edition.origin is None


@pytest.mark.parametrize("start", [EPOCH - 60, EPOCH, EPOCH + 60, EPOCH + 300])
def test_counted_offsets_that_are_gone_outweigh_the_times_of_those_that_remain(start):
    stored = [first(start=EPOCH)._replace(oldest_time=(EPOCH + 60) * 10**6)]
    for whole_since in (5, None):
        logs = {SOURCE: Log(600, 1000, whole_since)}
        assert verbs(defined(start=start, where={"a": 1}), stored, logs) == ["keeps", "recounts"]
        assert verbs(defined(start=start, replicates=128), stored, logs) == ["counts", "loses"]


def test_a_later_start_takes_back_all_that_the_log_holds_before_it():
    logs = {SOURCE: Log(600, 1000, 5)}
    (edition,) = propose(defined(start=EPOCH + 300), [first(start=EPOCH)], logs).editions
    assert edition.recount_from == EPOCH * 10**6


def test_replacing_all_topics_is_a_loss_once():
    other = Source("other", "id", 0)
    logs, stored = {other: Log(0, 5)}, [first()]
    assert verbs(defined(topics=["other"]), stored, logs) == ["counts", "loses"]
    (moved,) = propose(defined(topics=["other"]), stored, logs).editions
    stored.append(StoredEdition(moved, {other: Progress(0, 5)}, {other: CUT}, 5, True))
    assert verbs(defined(topics=["other"], where={"a": 1}), stored, logs) == ["counts"]


def test_a_late_metric_per_user_has_everyone_whatever_is_added_with_it():
    def serving(*added):
        definition = defined(metrics=["ctr", *added])
        editions = propose(definition, [first(metrics=["ctr"])], AGED).editions
        return next(each.definition for each in editions if "revenue" in each.metrics)

    assert serving("revenue").counts_every_event
    assert serving("revenue", "per_click").counts_every_event


def test_a_late_metric_keeps_its_users_through_further_edits():
    def exposed(**edit):
        return defined(per_user=True, exposure="display", **edit)

    late = {"metrics": ["ctr", "revenue"], "segments": ["country"]}
    stored = [first(per_user=True, exposure="display", metrics=["ctr"])]
    _, inheriting, fresh = propose(exposed(**late), stored, AGED).editions
    assert (inheriting.metrics, inheriting.segments) == (("revenue",), ())
    assert (inheriting.origin.id, fresh.origin) == (stored[0].edition.id, None)

    stored += [counted(inheriting), counted(fresh)]
    edited = exposed(**late, measures={"revenue": REVENUE | {"value": ["amount", "total"]}})
    _, whole, by_country = propose(edited, stored, AGED).editions
    assert (whole.origin.id, by_country.origin.id) == (inheriting.id, fresh.id)


def test_an_edit_in_the_middle_of_a_recount_goes_back_to_the_origin():
    stored = first()
    (edited,) = propose(defined(where={"a": 1}), [stored], AGED).editions
    halfway = counted(edited, 800, recount=(600, 1000))
    (again,) = propose(defined(where={"a": 2}), [stored, halfway], AGED).editions
    assert again.origin.id == stored.edition.id
    (same,) = propose(defined(where={"a": 1}), [stored, halfway], AGED).editions
    assert same.id == edited.id


def test_a_recount_that_retention_overtakes_is_planned_again_from_later():
    stored, later = first(), {SOURCE: Log(900, 1000, CUT + 300)}
    (edited,) = propose(defined(where={"a": 1}), [stored], AGED).editions
    halfway = counted(edited, 800, recount=(600, 1000))
    assert halfway.is_overtaken({SOURCE: 900})
    (again,) = propose(defined(where={"a": 1}), [stored, halfway], later).editions
    assert (again.origin.id, again.recount_from) == (stored.edition.id, CUT + 300)


def test_a_late_undo_keeps_what_only_the_edit_has_counted():
    stored = first()
    (edited,) = propose(defined(where={"a": 1}), [stored], AGED).editions
    both, later = [stored, counted(edited, 5000)], {SOURCE: Log(3000, 5000, CUT + 9)}
    (soon,) = propose(defined(), both, {SOURCE: Log(900, 5000, CUT + 1)}).editions
    (late,) = propose(defined(), both, later).editions
    assert (soon.id, late.origin.id, late.edit_since) == (stored.edition.id, edited.id, CUT + 9)


def test_a_stored_config_means_the_same_and_holds_no_secret():
    registry = {"url": "http://user:hunter2@registry", "basic.auth.user.info": "hunter2"}
    reading = {
        "format": "avro",
        "schema_registry": registry,
        "topics": {"t": {"fields": {"time": None}}},
    }
    definition = defined(
        reading=reading,
        measures={
            "clicks": {"event": "click", "within": "7d", "where": {"a": None, "b": {"not": "x"}}}
        },
        per_user=True,
        start="2026-01-01T00:00:00.5+02:00",
        cuped="14d",
        phases=[{"from": "2026-02-01", "variants": {"A": 1, "C": 1}}],
        guardrails={"p50": 0.02},
        segments=["country"],
    )
    stored = own_config(definition)
    assert fingerprint(define(parse_config(stored), "e")) == fingerprint(definition)
    assert "hunter2" not in str(stored)


FORCE, UNDO = "set count_every_event: true", "leave the metrics alone"
EXPOSED = {"per_user": True, "exposure": "display"}


@pytest.mark.parametrize(
    ("before", "after", "remedy"),
    [
        ({"metrics": ["revenue"]}, {"metrics": ["revenue", "ctr"]}, FORCE),
        ({"metrics": ["revenue", "ctr"]}, {"metrics": ["revenue"]}, UNDO),
        ({"metrics": ["ctr", "activity"]}, {"metrics": ["ctr"]}, FORCE),
        ({"metrics": ["revenue"]}, {"metrics": ["revenue", "activity"]}, ""),
        ({"metrics": ["revenue", "activity"]}, {"metrics": ["revenue"]}, ""),
        ({"metrics": ["revenue"], **EXPOSED}, {"metrics": ["revenue"], "per_user": True}, ""),
        ({"metrics": ["revenue"]}, {"metrics": ["revenue", "ctr"], "count_every_event": True}, ""),
        ({"metrics": ["ctr"]}, {"metrics": ["revenue", "ctr"]}, ""),
    ],
)
def test_an_edit_of_the_metrics_that_changes_who_is_a_user_says_so(before, after, remedy):
    definition, stored = defined(**after), [first(**before)]
    proposal = propose(definition, stored, WHOLE)
    changes = changes_of(definition, proposal, stored, WHOLE, has_format_1=False)
    told = [text.rpartition("as they were, ")[2] for v, text in changes if v is Verb.REDEFINE]
    assert told == ([remedy] if remedy else [])
    assert Verb.REDEFINE not in verbs(definition, [*stored, counted(proposal.editions[0])], WHOLE)
