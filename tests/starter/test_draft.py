"""Logs with unfamiliar names."""

import io
import random
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from monitor import analyze
from monitor.files import sampling
from tests.files.samples import as_csv
from tests.files.tables.test_workbook import book

TESTS = {"new-basket": ["control", "compact"], "menu_order": ["control", "wide"]}


def visits(users=300, tests=("new-basket",), share=0.5):
    """Neutral events, with fields that could mislead a guess."""
    draw, number = random.Random(1), 0
    for user in range(users):
        arms = {test: TESTS[test][draw.random() >= share] for test in tests}
        shared = {"user": f"{draw.getrandbits(48):x}", "arms": arms}
        shared |= {"os": draw.choice(["ios", "android"]), "land": draw.choice(["FR", "DE", "US"])}
        for step in ["landed", "browsed", "browsed"][: 1 + user % 3] + ["paid"] * (user % 5 < 2):
            number += 1
            yield shared | {
                "step": step,
                "at": 1772355600 + number,
                "uuid": f"{draw.getrandbits(128):032x}",
                "session": f"s{number // 2}-{user}",
                "sum": 20.5 if step == "paid" else None,
            }


def flat(names, **options):
    return [
        dict(zip(names.split(), values, strict=True))
        for v in visits(**options)
        for test, arm in v["arms"].items()
        for values in [
            (
                v["uuid"],
                v["session"],
                v["os"],
                v["land"],
                v["user"],
                test,
                arm,
                v["step"],
                v["at"],
                v["sum"],
            )
        ]
    ]


def fields_of(config):
    fields = config.events.fields
    return [
        paths and paths[0]
        for paths in (fields.user, fields.experiment, fields.variant, fields.event, fields.time)
    ]


def revenue(experiment):
    return max(sum(totals.values()) for totals in experiment["measures"].values())


NAMES = [
    "msg_id sess os country visitor trial bucket action ts basket_total",
    "eventUuid sessionKey plat geo shopperRef abTest cell verb occurredAt gross",
    "c1 c2 c3 c4 c5 c6 c7 c8 c9 c10",
    "nr sitzung system land kunde versuch gruppe schritt zeit betrag",
]


@pytest.mark.parametrize("tests", [("new-basket",), tuple(TESTS)], ids=len)
@pytest.mark.parametrize("names", NAMES)
def test_a_flat_log(draft, names, tests):
    config, results = draft(flat(names, tests=tests))
    assert fields_of(config) == names.split()[4:9]
    assert {name: sorted(e.variants) for name, e in config.experiments.items()} == {
        test: sorted(TESTS[test]) for test in tests
    }
    for name, found in results.items():
        assert (sum(found["users"].values()), revenue(found)) == (300, 120 * 20.5)
        assert config.experiments[name].control == "control"
    assert draft.text.count("GUESS:") >= 7


def test_a_nested_log_in_batches_with_exposures(draft):
    events = [
        {
            "meta": {"id": v["uuid"], "when": v["at"] * 1000, "client": {"os": v["os"]}},
            "who": {"ref": v["user"], "session": v["session"]},
            "what": v["step"],
            "data": {"gross": v["sum"]}
            | (
                {"ab": {"code": "new-basket", "leg": v["arms"]["new-basket"]}}
                if v["step"] == "landed"
                else {}
            ),
        }
        for v in visits()
    ]
    config, results = draft(
        [{"sent": 1, "events": events[at : at + 9]} for at in range(0, len(events), 9)]
    )
    assert fields_of(config) == ["who.ref", "data.ab.code", "data.ab.leg", "what", "meta.when"]
    assert config.experiments["new-basket"].exposures == ("landed",)
    assert revenue(results["new-basket"]) == 120 * 20.5


@pytest.mark.parametrize(
    "spell",
    [
        dict,
        lambda arms: [f"{test}:{arm}" for test, arm in arms.items()],
        lambda arms: random.Random(str(arms)).sample(
            [{"name": t, "arm": a} for t, a in arms.items()], 2
        ),
    ],
)
def test_every_event_lists_its_experiments(draft, spell):
    events = [v | {"tests": spell(v["arms"]), "arms": None} for v in visits(tests=tuple(TESTS))]
    _, results = draft(events)
    assert {name: sum(found["users"].values()) for name, found in results.items()} == dict.fromkeys(
        TESTS, 300
    )


@pytest.mark.parametrize(("share", "planned"), [(0.48, [0.5, 0.5]), (0.89, [0.1, 0.9])])
def test_shares_are_round_so_that_a_mismatch_can_show(draft, share, planned):
    config, _ = draft(flat(NAMES[0], share=share, users=1000))
    assert list(config.experiments["new-basket"].variants.values()) == planned


def test_a_sorted_file_is_sampled_all_over(draft, monkeypatch):
    monkeypatch.setattr(sampling, "_FIRST", 1000)
    monkeypatch.setattr(sampling, "_SPREAD", 500)
    rows = [
        {"group": "AB"[n >= 5000], "converted": ["No", "Yes"][n % 5 < 2]} for n in range(10_000)
    ]
    config, results = draft(as_csv(rows))
    assert config.experiments["my_experiment"].variants == {"A": 0.5, "B": 0.5}
    assert results["my_experiment"]["metric_values"] == {"converted_rate": {"A": 0.4, "B": 0.4}}


def as_parquet(rows):
    pq.write_table(pa.Table.from_pylist(rows), file := io.BytesIO())
    return file.getvalue()


@pytest.mark.parametrize(
    "save",
    [
        as_parquet,
        lambda rows: book(Data=[["An export"], list(rows[0]), *(list(r.values()) for r in rows)]),
        lambda rows: ("Export\n\n" + as_csv(rows, delimiter=";").replace("20.5", "20,5")).encode(
            "utf-16"
        ),
        lambda rows: as_csv(rows).partition("\n")[2],
    ],
)
def test_tables_however_they_were_saved(draft, save):
    _, results = draft(save(flat(NAMES[0])))
    assert revenue(results["new-basket"]) == 120 * 20.5


def test_rows_outside_the_experiment_are_left_out(draft):
    rows = flat(NAMES[0])
    rows += [
        rows[0] | {"visitor": f"x{n}", "bucket": ["unassigned", None][n % 2]} for n in range(50)
    ]
    assert sum(draft(rows[::-1])[1]["new-basket"]["users"].values()) == 300


def test_names_stay_text(draft):
    odd = ["on: #1 ${HOME}", "it's {null}", "null", "010", "Zo\u00eb"]
    rows = [
        {"user": n, "x: #y": {"variant": odd[n % 5]}, "event": "a\nb: c"[: 1 + n % 9 // 8 * 9]}
        for n in range(99)
    ]
    sample = draft.saved([row for row in rows if row["x: #y"]["variant"] != "null"])
    assert draft.init(sample) == 0
    draft.check(sample)
    assert "\nb: c" not in draft.text


def test_no_secret_is_printed(draft):
    secrets = {
        "api_key": "hunter2",
        "auth": {"group": "hunter3"},
        "type": "postgres://u:hunter4@db",
    }
    rows = [
        secrets | row | {"test_token": f"hunter{n % 2}"} for n, row in enumerate(flat(NAMES[2]))
    ]
    sample = draft.saved(rows)
    login = ["-X", "sasl.password=hunter5", "-X", "security.protocol=SASL_SSL", "--topic", "t"]
    assert draft.init(sample, *login, "--schema-registry", "https://me:hunter6@registry") == 0
    assert "sasl.password: ${KAFKA_SASL_PASSWORD}" in draft.text
    assert "security.protocol: SASL_SSL" in draft.text
    assert "hunter" not in draft.text
    assert rows[0]["c5"] not in draft.text
    assert draft.init(sample, "--bootstrap-servers", "me:hunter7@kafka:9092") == 2
    assert "hunter" not in draft.errors


def test_with_no_variant_in_sight_it_says_so(draft):
    assert draft.init(draft.saved([{"user": n, "event": "view"} for n in range(9)])) == 0
    assert "no experiment was found" in draft.errors
    assert "Fields seen: user, event." in draft.text


def test_two_tables(draft):
    seen = [{"uid": n, "arm": "AB"[n % 2]} for n in range(100)]
    orders = [{"order_no": 900 + n, "buyer": n, "eur": 5} for n in range(100) if n % 5 < 2]
    files = [
        f"{name}={draft.saved(as_csv(rows), name)}"
        for name, rows in (("orders", orders), ("seen", seen))
    ]
    assert draft.init(*files) == 0
    comparison = (
        analyze(draft.path, files).experiment("my_experiment").comparison("orders_rate", "B")
    )
    assert (comparison.control_value, comparison.value) == (0.4, 0.4)


def test_ids_saved_as_floats_and_one_dirty_amount(draft):
    rows = [row | {"visitor": f"{int(row['visitor'], 16) % 10**9}.0"} for row in flat(NAMES[0])]
    assert draft.init(draft.saved(as_csv(rows).replace("20.5", "about 20", 1))) == 0
    assert "user: visitor " in draft.text
    assert "value: basket_total" in draft.text


def test_what_could_not_be_read_is_said(draft):
    rows = [row | {"basket_total": "$20"} for row in flat(NAMES[0])]
    sample = draft.saved(rows)
    with Path(sample).open("ab") as file:
        file.write(b'{"bucket": "caf\xe9"}\n')
    assert draft.init(sample) == 0
    assert "--encoding, and sample has 1 others" in draft.errors
    assert "basket_total has no metric" in draft.errors


def test_a_variant_that_only_its_split_gives_away(draft):
    rows = [
        {"who": n % 100, "store": ["north", "south"][n % 7 < 3], "colour": ["blue", "red"][n % 2]}
        for n in range(500)
    ]
    assert fields_of(draft(as_csv(rows))[0])[:3] == ["who", None, "colour"]
