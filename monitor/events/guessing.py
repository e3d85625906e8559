"""Guessing which field of some events holds the user, the variant, the time and so on.

`init` drafts a config from these guesses, and `check` names the likely field when one is missing.
`fields_of` lists the fields. Each `as_...` function scores a field for one role, by the words in
its name and by its values; a field that scores below 0 cannot have that role.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from difflib import get_close_matches
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from monitor.config.base import MAX_NAME_LENGTH, canonical_label
from monitor.config.experiments import MAX_VARIANTS
from monitor.config.paths import MAX_SEGMENTS, top_level_keys
from monitor.events.batch import Column
from monitor.events.paths import Root, as_object, untyped, unwrapped
from monitor.events.times import microseconds
from monitor.events.values import is_blank, numbers, scalar_text, truth_of

_MAX_FIELDS = 2000
_LIST_ITEMS = 20
_TRIED_VALUES = 300
_YEAR_2001, _YEAR_2100 = 1e15, 4.1e15
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\d_A-Z]+")
_SELECTOR = re.compile(r"\[[^\[\]]*=[^\]]*\]?")
_TYPED_NUMBER = re.compile(r"[-+\u2212]?\d[\d.,' \u00a0\u202f]*")
_FRACTION = re.compile(r"[.,]\d*[1-9]")
_SECRET_NAME = re.compile(
    r"passw|secret|token|credential|authoriz|cookie(?!.?id)|(api|write|access|private|client|sdk)"
    r".?key|e.?mail|signature|bearer|(^|[\W_])(auth|pwd?|pass|pin|otp|jwt|ssn|cvv)($|[\W_])",
    re.IGNORECASE,
)
_SECRET_VALUE = re.compile(
    r"://[^/\s]*:[^/\s]*@|\w@\w+\.\w|^(Bearer|Basic) \S{12}|^eyJ[\w-]{10}|-----BEGIN"
    r"|^(sk|pk|rk|gh[pos]|ph[cx]|xox\w)[-_][\w-]{12}|^A[KS]IA[A-Z\d]{12}|(token|password|secret)="
)

NO = -99.0
"""The score of a field that cannot have a role."""


def words_of(text: str) -> list[str]:
    """The words of a name, in lower case.

    >>> words_of("context.abTest_ID")
    ['context', 'ab', 'test', 'id']
    """
    return [word.lower() for word in _WORD.findall(text)]


def label_of(value: Any) -> str | None:
    """The value as a config would name it; None if it cannot, or if it looks like a secret."""
    text = scalar_text(value)
    if not text or not text.strip() or len(text) > MAX_NAME_LENGTH or not text.isprintable():
        return None
    return None if _SECRET_VALUE.search(text) else canonical_label(text)


class Field:
    """One path in a sample of events, with its values and what kind of values they are."""

    def __init__(self, path: str, values: dict[int, Any], events: int) -> None:
        self.path = path
        self.values = values
        """By event, for those that have one."""
        self.coverage = len(values) / max(1, events)
        *parents, last = _SELECTOR.sub("", path).split(".")
        self.words = words_of(last)
        self.parent_words = words_of(next((p for p in reversed(parents) if not p.isdigit()), ""))

    @cached_property
    def texts(self) -> dict[int, str]:
        return {at: scalar_text(value) or "" for at, value in self.values.items()}

    @cached_property
    def counts(self) -> Counter[str]:
        return Counter(self.texts.values())

    @property
    def is_secret(self) -> bool:
        return bool(_SECRET_NAME.search(self.path))

    @cached_property
    def is_label(self) -> bool:
        """Whether its values could be written in a config, as names of variants or events."""
        return not self.is_secret and _mostly(map(label_of, self._tried))

    @cached_property
    def is_boolean(self) -> bool:
        return all(canonical_label(t) in ("0", "1") or truth_of(t) is not None for t in self.counts)

    @cached_property
    def is_number(self) -> bool:
        are_read = ~np.isnan(numbers(self._tried))
        are_typed = (bool(_TYPED_NUMBER.fullmatch(str(value))) for value in self._tried)
        return _mostly(are_read) or (not self.is_time and _mostly(are_typed))

    @cached_property
    def has_fractions(self) -> bool:
        return self.is_number and any(map(_FRACTION.search, self.counts))

    @cached_property
    def is_time(self) -> bool:
        return _mostly((self._times > _YEAR_2001) & (self._times < _YEAR_2100))

    @property
    def years_spanned(self) -> float:
        return float(np.ptp(self._times[self._times > 0])) / 3.15e13

    @cached_property
    def _times(self) -> Any:
        values = [v.replace("/", "-") if isinstance(v, str) else v for v in self._tried]
        return microseconds(values)

    @cached_property
    def _tried(self) -> list[Any]:
        values = list(self.values.values())
        return values[:: -(-len(values) // _TRIED_VALUES)]


def fields_of(events: Sequence[dict[str, Any]]) -> list[Field]:
    """Every path that leads to a value in some event."""
    found: dict[str, dict[int, Any]] = defaultdict(dict)
    for at, event in enumerate(events):
        for path, value in islice(_leaves(event, ""), _MAX_FIELDS):
            if path in found or len(found) < _MAX_FIELDS:
                found[path][at] = value
    return [Field(path, values, len(events)) for path, values in found.items()]


def likely_path(
    event: Any, missing: Collection[str], role: str, labels: Collection[str] = ()
) -> str | None:
    """The field of one event that was probably meant by the paths that are `missing` from it.

    That is the field that holds one of `labels`, or else the one with the likeliest name.

    >>> likely_path({"event": "click", "context": '{"userId": 7}'}, ["user_id"], "user")
    'context.userId'
    """
    fields = [field for field in fields_of([event]) if field.path not in missing]
    fields.sort(key=lambda field: field.path.count("."))
    for field in fields:
        if isinstance(value := field.values[0], str) and value in labels:
            return field.path
    endings: dict[str, str] = {}
    for field in fields:
        parts = field.path.split(".")
        for count in (1, 2):
            endings.setdefault(_bare("".join(parts[-count:])), field.path)
    names = [_bare(path.rpartition(".")[2]) for path in missing]
    for name in (*names, *_USUAL_NAMES[role]):
        if name in endings:
            return endings[name]
    close = [match for name in names for match in get_close_matches(name, endings, 1, 0.8)]
    return endings[close[0]] if close else None


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def columns_at(events: Sequence[dict[str, Any]], paths: Sequence[str]) -> dict[str, Column]:
    keys = {key for path in paths for key in top_level_keys(path)}
    return {key: [event.get(key) for event in events] for key in keys}


def values_at(events: Sequence[dict[str, Any]], paths: Sequence[str]) -> Column:
    """Each event's value at the first of `paths` that it has, as a config would read it."""
    return Root(columns_at(events, paths), len(events)).first_of(paths)


def _leaves(holder: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for path, value in _children(holder, prefix):
        if len(path) > MAX_NAME_LENGTH or _SELECTOR.sub("", path).count(".") >= MAX_SEGMENTS:
            continue
        value = untyped(value)
        if isinstance(inner := unwrapped(value), dict | list):
            yield from _leaves(inner, path)
        elif not is_blank(value) and value == value:  # not NaN
            yield path, value


def _children(holder: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    if isinstance(holder, list) and holder and all(map(_names_its_schema, holder)):
        # Snowplow's entities come in any order, and in several versions.
        for item in holder:
            yield f"{prefix}[schema^={'/'.join(item['schema'].split('/')[:2])}/]", item
        return
    children = as_object(holder)
    is_named = isinstance(holder, list) and not all(map(str.isdigit, children))
    for key, value in children.items():
        is_place = isinstance(holder, list) and key.isdigit()
        is_fit = isinstance(key, str) and bool(key.strip())
        is_fit = is_fit and not (_SELECTOR.search(key) or _SECRET_VALUE.search(key))
        if is_fit and not (is_place and (is_named or int(key) >= _LIST_ITEMS)):
            yield f"{prefix}.{key}" if prefix else key, value


def _names_its_schema(item: Any) -> bool:
    schema = item.get("schema") if isinstance(item, dict) else None
    return isinstance(schema, str) and bool(re.fullmatch(r"iglu:[\w./-]+", schema))


def _mostly(flags: Iterable[Any]) -> bool:
    counted = Counter(map(bool, flags))
    return counted[True] > 9 * counted[False]


def _weights(*tiers: tuple[float, str]) -> dict[str, float]:
    return {word: weight for weight, words in tiers for word in words.split()}


_USER = _weights(
    (4, "user distinct anonymous uid usr visitor customer cust anon member player shopper"),
    (3.5, "person account acct device client subscriber participant subject actor buyer who"),
    (3, "unit patient student learner reader viewer rider guest profile install cookie vid cid"),
    (1, "id guid uuid key ref hash"),
    (-2, "session sess visit"),
    (-6, "event evt message msg request req trace span order transaction txn insert row record"),
    (-6, "item product sku page agent ip country type count age experiment variant variation"),
)
_VARIANT = _weights(
    (5, "variant variation treatment arm variante"),
    (3.5, "bucket group grp cohort cell branch condition assignment assigned var leg split"),
    (2, "ab alternative recipe flavor flavour lane side slot allocation"),
    (1, "version experiment test exp"),
    (-5, "age app os sdk lib library browser schema product item country device is"),
    (-5, "platform region currency lang language locale gender plan tier channel city status"),
)
_EXPERIMENT = _weights(
    (4, "experiment exp expt experiments"),
    (3, "test tests trial study flag ab abtest toggle"),
    (2, "feature campaign rollout"),
    (-5, "is enabled reason version start end date group arm bucket variant variation"),
)
_EVENT = _weights(
    (4, "event evt ev action verb activity"),
    (2, "kind type what act op operation step happened interaction behavior behaviour signal"),
    (1, "name"),
    (-5, "id device os browser user product item page country plan payment content experiment"),
    (-5, "app platform campaign vendor format version source test"),
)
_TIME = _weights(
    (3, "timestamp time ts tstamp datetime when occurred happened"),
    (1.5, "at created date event logged epoch dt"),
    (-2, "received sent ingested loaded processed updated etl server upload original"),
    (-5, "birth signup registered first expires id"),
)
_AMOUNT = _weights(
    (4, "amount revenue amt total spend spent gmv sales converted conversion purchased paid"),
    (3, "price value cents usd eur gbp retention retained click clicked clicks orders bought"),
    (2, "quantity qty items count sum duration seconds minutes latency score rating like"),
    (-9, "id key version index offset partition zip code status year month day hour age seq"),
    (-9, "timestamp tstamp ts date datetime"),
    (-9, "lat lon lng latitude longitude width height port sequence number no position unnamed"),
)


def _names(weights: dict[str, float], least: float, *endings: str) -> list[str]:
    return [word + end for word, weight in weights.items() if weight >= least for end in endings]


# Whole names that tell a role with no values to go by: likeliest first, without punctuation.
_USUAL_NAMES = {
    "user": [*_names(_USER, 3.5, "id"), "uid", "contextid", "user"],
    "experiment": [
        *_names(_EXPERIMENT, 4, "id", "", "name", "key"),
        "featureflag",
        "featureflagkey",
    ],
    "variant": _names(_VARIANT, 3.5, "", "id", "name"),
    "event": [*_names(_EVENT, 4, "", "name", "type"), "type", "name"],
    "time": [*_names(_TIME, 3, ""), "eventtime", "createdat", "timeunixnano", "tsms"],
    "value": [*_names(_AMOUNT, 4, ""), "value", "price"],
}
HEADER_WORDS = {
    f"{word}{ending}"
    for weights in (_USER, _VARIANT, _EXPERIMENT, _EVENT, _TIME, _AMOUNT)
    for word, weight in weights.items()
    for ending in ("", "_id", "id", "_name")
    if weight >= 3
}
CONTROL = re.compile(
    r"(?i)(.*[\W_])?(control|ctrl|ctl|baseline|original|default|old|current|legacy|holdout|"
    r"kontrolle|champion|existing|classic)([\W_].*|\d*)|off|false|no|disabled|base|status.quo"
)
_ARM = re.compile(
    r"(?i)(.*[\W_])?(treat(ment|ed)?|variant|variation|test|exposed|challenger|candidate|arm)"
    r"([\W_].*|\d*|[a-e])|(group.?)?[a-e]|[vt]\d|new([\W_].*)?"
)
GOAL = re.compile(r"(?i)purchas|order|buy|bought|check.?out|pa(y|id)|conver|sign.?up|subscri|book")
ROUTINE = re.compile(r"(?i)view|display|impression|visit|load|open|session|screen|seen|ping|shown")
EXPOSURE = re.compile(r"(?i)expos|experiment|assign|enrol|bucket|flag|allocat|variant")
_ACTION = re.compile(r"(?i)click|tap|cart|search|play|scroll|log.?in|submit|share|start|add")


def _name_score(field: Field, weights: dict[str, float]) -> float:
    """The score of a field's name: its best word for the role, less its worst word against it.

    A name as general as the `id` of `user.id` is scored together with its parent's.
    """
    words = [word.removesuffix("id") if word not in weights else word for word in field.words]
    if set(field.words) <= {"id", "key", "name", "value", "label", "code", "slug"}:
        words += field.parent_words
    found = [0.0, *(weights.get(word, 0.0) for word in words)]
    return max(found) + min(found)


def names_a_user(field: Field) -> bool:
    return _name_score(field, _USER) >= 3


def names_a_variant(field: Field) -> bool:
    return _name_score(field, _VARIANT) >= 3.5


def names_an_amount(field: Field) -> bool:
    return _name_score(field, _AMOUNT) >= 4


def as_user(field: Field) -> float:
    name, distinct = _name_score(field, _USER), len(field.counts)
    if field.has_fractions or (name < 3 and (field.is_time or field.is_boolean)):
        return NO
    is_few = distinct < min(30, len(field.values) / 20)
    is_attribute = name >= 3 and not (set(field.words) <= _USER.keys() or "id" in field.path[-2:])
    is_small_number = field.is_number and distinct < len(field.values) / 50
    # Of two ids that repeat, the one with fewer values is the user, and the other their session.
    repeats = distinct < 0.95 * len(field.values)
    penalty = 8 * is_few + 0.5 * is_attribute + (name < 1) * (field.is_number + 2 * is_small_number)
    return name + 3 * field.coverage + repeats - distinct / len(field.values) / 2 - penalty - 1.5


def as_variant(field: Field) -> float:
    name, distinct = _name_score(field, _VARIANT), len(field.counts)
    if distinct > MAX_VARIANTS * (8 if name >= 5 else 1) or not field.is_label or field.is_time:
        return NO
    has_control = not field.is_boolean and any(map(CONTROL.fullmatch, field.counts))
    arms = sum(bool(_ARM.fullmatch(text)) for text in field.counts) + has_control
    is_id = field.words[-1:] == ["id"] and field.is_number
    doubts = 3 * (distinct == 1) + (distinct > 5) + 1.5 * field.is_boolean
    doubts += 3 * _action_share(field)
    penalty = doubts * (0.3 if name >= 3.5 else 1) + 0.2 * is_id
    return name + 2 * has_control + 3 * min(1, arms / distinct) - penalty


def as_experiment(field: Field) -> float:
    if len(field.counts) > 200 or not field.is_label or field.is_time or field.has_fractions:
        return NO
    name = _name_score(field, _EXPERIMENT)
    says_so = any(_EXPERIMENT.get(w, 0) >= 3 for text in field.counts for w in words_of(text))
    is_yes_or_no = field.is_boolean and (name < 4 or not set(field.counts) <= {"0", "1"})
    acts = _action_share(field) if name < 2 and "." not in field.path else 0
    return NO if is_yes_or_no else name + 1.5 * says_so - 0.2 * field.is_number - 3 * acts


def as_event(field: Field) -> float:
    distinct = len(field.counts)
    if not field.is_label or field.is_number or field.is_time or field.coverage < 0.5:
        return NO
    if distinct > 500 or distinct > max(20, len(field.values) / 3):
        return NO
    name, depth = _name_score(field, _EVENT), field.path.count(".")
    return name + 4 * _action_share(field) + field.coverage - (distinct == 1) - depth / 4


def as_time(field: Field) -> float:
    if not field.is_time:
        return NO
    name = _name_score(field, _TIME)
    if field.is_number and name <= 0 and field.years_spanned > 3:  # ids of ten digits
        return NO
    return name + 6 * field.coverage + len(field.counts) / len(field.values) - 4


def as_amount(field: Field) -> float:
    if not (field.is_number or field.is_boolean) or field.is_time or field.is_secret:
        return NO
    return _name_score(field, _AMOUNT) + field.has_fractions - field.path.count(".") / 10


def _action_share(field: Field) -> float:
    """The share of its values that sound like things that people do."""
    patterns = (GOAL, ROUTINE, _ACTION)
    acts = sum(any(pattern.search(text) for pattern in patterns) for text in field.counts)
    return acts / len(field.counts) if len(field.counts) > 1 else 0
