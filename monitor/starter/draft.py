"""Writing a commented config from samples: its fields, experiments, measures and metrics."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field
from textwrap import wrap
from typing import Any

from monitor.config import USERS
from monitor.config.experiments import MAX_VARIANTS
from monitor.errors import InputError
from monitor.events import guessing
from monitor.events.guessing import CONTROL, EXPOSURE, Field, label_of
from monitor.events.values import is_blank, scalar_text
from monitor.files.sampling import JSON_OBJECT
from monitor.starter.profiling import ROLES, Profile, Sample
from monitor.starter.yaml_writer import GUESS, Line, comment, guess, one_or_list, yaml_lines
from monitor.stats.sample_ratio import sample_ratio_p_value

_UNNAMED = "my_experiment"
_OPPOSITES = {"on": "off", "off": "on", "true": "false", "false": "true", "0": "1", "1": "0"}
_OPPOSITES |= {"A": "B", "B": "A", "a": "b", "b": "a", "enabled": "disabled"}
_NOT_ASSIGNED = r"(?i)^(none|null|n/?a|undefined|unknown|unassigned|excluded|\(not set\)|-)$"

_MAX_EVENTS, _AMOUNTS_PER_EVENT, _AMOUNTS_PER_TABLE = 12, 2, 8

_MAX_EXPERIMENTS, _MAX_GOALS, _LISTED = 30, 4, 40
_CLEAR_VARIANT_SCORE = 4
_REASONS = {
    "user": "the id by which users were randomised",
    "experiment": "it stands beside the variant",
    "variant": "by its name, its few values, and how they split the users",
    "event": "by its name and values",
    "time": "its values are times",
}


@dataclass(frozen=True, slots=True)
class Draft:
    text: str
    gaps: list[str]
    """What could not be read or guessed."""


def draft_config(samples: Sequence[Sample], kafka: dict[str, Any] | None) -> Draft:
    """A config for the samples. `kafka` is its section of that name, if it is to have one."""
    profiles = _profiles(samples)
    names = [_event_names(profile, len(profiles)) for profile in profiles]
    counts = Counter(name for own in names for name in own if name)
    seen = _seen_experiments(profiles, names)[:_MAX_EXPERIMENTS]
    has_users = all("user" in profile.paths for profile in profiles)
    is_per_user = has_users and bool(counts)
    exposures = {one.name: _exposures_of(one, counts) if is_per_user else [] for one in seen}
    found = (
        _metrics_of_events(profiles, names, {name for own in exposures.values() for name in own})
        if is_per_user
        else _metrics_of_rows(profiles[0])
    )
    goals = {"metrics": guess(list(found.metrics)[:_MAX_GOALS], "keep those that decide the test")}
    if is_per_user:
        goals["per_user"] = Line(True, "caps, `users` and exposures need a row for each user")
    experiments = {
        one.name: _experiment_section(
            one, exposures[one.name], names[profiles.index(one.profile)], goals
        )
        for one in seen
    }
    gaps = [gap for profile in profiles for gap in _left_out(profile)]
    if not seen:
        gaps.append("no experiment was found; set events.fields.variant and the experiment")
        variants = guess({"control": 0.5, "treatment": 0.5}, "no variant was seen; name yours")
        experiments[_UNNAMED] = {"control": "control", "variants": variants} | goals
    if not has_users and not all(sample.is_file for sample in samples):
        gaps.append("no field looks like a user's id; set events.fields.user")
    for profile in profiles if not is_per_user else ():
        profile.paths.pop("id", None)  # dropping repeats needs per_user
    sections = {"kafka": kafka} if kafka else {}
    sections |= {"events": _events_section(profiles), "measures": found.measures}
    sections |= {"metrics": found.metrics, "experiments": experiments}
    lines = [*map(comment, _preamble(profiles, counts, gaps))]
    for name, section in sections.items():
        lines += ["", *yaml_lines({name: section})]
    return Draft("\n".join(lines) + "\n", gaps)


def _profiles(samples: Sequence[Sample]) -> list[Profile]:
    """Each sample's profile, with its fields chosen.

    The sample that is likeliest to hold the variants comes first. Its user ids help to find the
    user field of the others.
    """
    profiles = [profile for profile in map(Profile, samples) if profile.fields]
    if not profiles:
        raise InputError("no record is an object with fields, so there is nothing to guess from")
    profiles.sort(key=lambda profile: -max(map(guessing.as_variant, profile.fields)))
    first, *others = profiles
    first.choose_fields((), 0)
    users = set(filter(None, map(scalar_text, first.values(first.paths.get("user", ())))))
    for profile in others:
        profile.choose_fields(users, _CLEAR_VARIANT_SCORE)
    return profiles


def _left_out(profile: Profile) -> Iterator[str]:
    """Sentences on the records and amounts of a sample that the draft could not use."""
    if unread := profile.sample.unread:
        yield f"each record must be {JSON_OBJECT}, and {profile.sample.name} has {unread:,} others"
    for unused in profile.unused_fields():
        has_digits = all(any(map(str.isdigit, text)) for text in unused.counts)
        is_text = not (unused.is_number or unused.is_time)
        if guessing.names_an_amount(unused) and has_digits and is_text:
            yield f"{unused.path} has no metric, as its values are not plain numbers"


def _event_names(profile: Profile, profiles: int) -> list[str | None]:
    if "event" in profile.paths or profiles == 1:
        return profile.event_names()
    return [profile.sample.name] * len(profile.events)


def _preamble(profiles: Sequence[Profile], counts: Counter[str], gaps: list[str]) -> list[str]:
    sentences = []
    for profile in profiles:
        shape = f", in the shape of {profile.tool.name}" if profile.tool.name else ""
        sentences.append(
            f"Drafted from {len(profile.events):,} events of {profile.sample.name}{shape}."
        )
    sentences += dict.fromkeys(filter(None, (profile.tool.advice for profile in profiles)))
    if counts:
        listed = ", ".join(f"{name} {count:,}" for name, count in counts.most_common(_LISTED))
        sentences.append(f"Events seen: {listed}{', ...' * (len(counts) > _LISTED)}.")
    if gaps:
        paths = (field.path for profile in profiles for field in profile.fields[:_LISTED])
        sentences += [*(f"TO DO: {gap}." for gap in gaps), f"Fields seen: {', '.join(paths)}."]
    sentences.append(f"Review each {GUESS}, then run: abmonitor check -c THIS_FILE")
    return [line for sentence in sentences for line in wrap(sentence, 98)]


def _events_section(profiles: Sequence[Profile]) -> dict[str, Any]:
    first = profiles[0]
    shared = _event_settings(first)
    topics = {}
    for profile in profiles if len(profiles) > 1 else ():
        own = _event_settings(profile)
        fields = {
            role: line
            for role, line in own["fields"].items()
            if role in profile.paths or (role == "time" and profile.sample.is_file)
            if role not in shared["fields"] or line.value != shared["fields"][role].value
        }
        defaults = {"format": "json", "each": None}
        overrides = {k: own.get(k, v) for k, v in defaults.items() if own.get(k) != shared.get(k)}
        if "event" not in profile.paths:
            overrides["event"] = guess(profile.sample.name, "its records name no event")
        shared = {k: v for k, v in own.items() if k in ("columns", "schema_registry")} | shared
        topics[profile.sample.name] = overrides | ({"fields": fields} if fields else {})
    return shared | ({"topics": topics} if topics else {})


def _event_settings(profile: Profile) -> dict[str, Any]:
    settings = dict(profile.sample.settings)
    if profile.each:
        is_known = profile.each == profile.tool.each
        settings["each"] = profile.each if is_known else guess(profile.each, "a list of events")
    fields = {}
    for role in ROLES:
        if paths := (*profile.paths.get(role, ()), *profile.tool.last_resorts.get(role, ())):
            value, is_guess = one_or_list(paths), role in profile.guessed
            fields[role] = guess(value, _REASONS[role]) if is_guess else Line(value)
        elif role == "experiment":
            fields[role] = Line(None) if profile.flags else guess(None, "no field names one")
        elif role == "user" and profile.sample.is_file:
            fields[role] = guess(None, "no id was found, so every row is its own user")
        elif role == "time" and profile.sample.is_file:
            fields[role] = guess(None, "no field holds times")
    return settings | {"fields": fields}


@dataclass(slots=True)
class _SeenExperiment:
    """An experiment that a sample shows, with its variants and the events that carry them."""

    name: str
    profile: Profile
    """Where it was first seen."""
    variant_paths: tuple[str, ...]
    users: dict[str, set[object]] = field(default_factory=lambda: defaultdict(set))
    """By variant, among the records that were drawn at random."""
    carriers: Counter[str | None] = field(default_factory=Counter)
    """The events that have its variant, by name."""
    others: set[str] = field(default_factory=set)
    """Values of the variant's field that are no variant."""


def _seen_experiments(
    profiles: Sequence[Profile], names: Sequence[Sequence[str | None]]
) -> list[_SeenExperiment]:
    """The experiments in the samples, busiest first. `names` has each profile's event names."""
    found: dict[str, _SeenExperiment] = {}
    for profile, events in zip(profiles, names, strict=True):
        ids = list(map(scalar_text, profile.values(profile.paths.get("user", ()))))
        not_variant = re.compile(profile.tool.not_variants or _NOT_ASSIGNED)
        for at, name, paths, variant in _assignments(profile):
            seen = found.setdefault(name, _SeenExperiment(name, profile, paths))
            if not_variant.search(variant) and not (variant == "none" and len(seen.users) < 2):
                seen.others.add(variant)
                continue
            seen.carriers[events[at]] += 1
            seen.users[variant].update([ids[at] or at] * profile.at_random[at])
    for seen in found.values():
        _merge_booleans(seen.users)
    with_users = [seen for seen in found.values() if seen.users]
    compared = [seen for seen in with_users if len(seen.users) > 1]
    return sorted(compared or with_users, key=lambda seen: -seen.carriers.total())


def _merge_booleans(users: dict[str, set[object]]) -> None:
    """Counts `true` and `false` as `on` and `off`, or `yes` and `no`, where those occur too."""
    for yes, no in (("on", "off"), ("yes", "no")):
        if yes in users or no in users:
            for boolean in {"true", "false"} & users.keys():
                users[yes if boolean == "true" else no] |= users.pop(boolean)


def _assignments(profile: Profile) -> Iterator[tuple[int, str, tuple[str, ...], str]]:
    sources: list[tuple[list[str | None], tuple[str, ...]]]
    sources = [([label_of(name)] * len(profile.events), (p,)) for name, p in profile.flags.items()]
    if paths := profile.paths.get("variant"):
        field = profile.paths.get("experiment")
        sources = [(profile.labels(field) if field else [_UNNAMED] * len(profile.events), paths)]
    passes = profile.passing()
    for names, paths in sources:
        for at, (name, variant) in enumerate(zip(names, profile.labels(paths), strict=True)):
            if name and variant and passes[at]:
                yield at, name, paths, variant


def _exposures_of(seen: _SeenExperiment, events: Counter[str]) -> list[str]:
    """The exposure events: those that carry the variant, if there are others that never do."""
    carriers = [name for name, _ in seen.carriers.most_common() if name]
    if seen.profile.tool.flag_prefix and seen.profile.flags:
        return []
    if set(carriers) & set(seen.profile.tool.exposures):
        return list(seen.profile.tool.exposures)
    if len(carriers) == len(events) and len(carriers) > 1:
        return []
    telling = [name for name in carriers if EXPOSURE.search(name)]
    return telling or (carriers if len(carriers) < len(events) else [])


def _experiment_section(
    seen: _SeenExperiment, exposures: list[str], names: list[str | None], goals: dict[str, Line]
) -> dict[str, Any]:
    section = _variant_settings(seen, exposures, names) | goals
    if exposures:
        reason = "it has the variant; a user's later events are attributed to it"
        section["exposure"] = guess(one_or_list(exposures), reason)
    return section


def _variant_settings(
    seen: _SeenExperiment, exposures: Sequence[str], names: Sequence[str | None]
) -> dict[str, Any]:
    """An experiment's control, variants and filters. `names` are its profile's event names."""
    counts = {name: len(users) for name, users in seen.users.items()}
    counts = dict(sorted(Counter(counts).most_common(MAX_VARIANTS)))
    saw = ", ".join(f"{name} {count:,}" for name, count in counts.items())
    shares, advice = _shares(counts), f"set the planned shares; users seen: {saw}"
    if len(counts) == 1:
        (only,) = counts
        other = _OPPOSITES.get(only) or ("treatment" if CONTROL.fullmatch(only) else "control")
        shares, advice = {only: 0.5, other: 0.5}, f"only {only} was seen; name the other variants"
    control = min(shares, key=lambda name: (not CONTROL.fullmatch(name), -shares[name], name))
    reason = "by its name" if CONTROL.fullmatch(control) else "the first of the largest variants"
    section = {"control": guess(control, reason), "variants": guess(shares, advice)}
    return section | _filter_settings(seen, exposures, names)


def _filter_settings(
    seen: _SeenExperiment, exposures: Sequence[str], names: Sequence[str | None]
) -> dict[str, Any]:
    """The keys that leave out the events which are not in the experiment."""
    profile, paths = seen.profile, seen.variant_paths
    section: dict[str, Any] = {}
    where = profile.filters()
    experiments = profile.labels(profile.paths.get("experiment", ()))
    gaps = {
        experiment
        for name, experiment, variant in zip(names, experiments, profile.values(paths), strict=True)
        if is_blank(variant) and (not exposures or name in exposures)
    }
    is_optional = None in gaps and bool(exposures or "experiment" not in profile.paths)
    if profile.flags and "variant" in profile.guessed:
        section["variant_field"] = guess(paths[0], "one field for each experiment")
    elif profile.flags or is_optional:
        section["variant_field"] = Line(one_or_list(paths), "events without it are left out")
    filled = [path for path in paths if any(profile.labels([path]))]
    test: dict[str, Any] = {"exists": True} if seen.name in gaps and len(filled) == 1 else {}
    if profile.tool.not_variants and profile.flags:
        where[paths[0]] = Line({"not_matches": profile.tool.not_variants}, "not in the experiment")
    elif test := test | ({"not": sorted(seen.others)} if seen.others else {}):
        where[filled[0]] = guess(test | where.get(filled[0], {}), "the others have no variant")
    return section | ({"where": where} if where else {})


def _shares(counts: dict[str, int]) -> dict[str, float]:
    """The roundest split that fits the counts. Exact shares would hide a sample ratio mismatch."""
    seen, total = list(counts.values()), max(1, sum(counts.values()))
    equal = round(1 / len(seen), 2) if 100 % len(seen) == 0 else 1
    splits = [[equal] * len(seen)]
    for parts in (10, 20, 100):
        splits.append([max(1, round(parts * count / total)) / parts for count in seen])
    for split in splits:
        planned = [share / sum(split) for share in split]
        is_near = all(abs(n / total - p) < 0.05 * p for n, p in zip(seen, planned, strict=True))
        is_whole = split is splits[0] or abs(sum(split) - 1) < 1e-9
        if is_whole and (is_near or len(seen) < 2 or sample_ratio_p_value(seen, planned) > 0.001):
            break
    return dict(zip(counts, split, strict=True))


@dataclass(slots=True)
class _MetricSections:
    """The `measures` and `metrics` of a draft, with the likeliest goals first."""

    measures: dict[str, Line] = field(default_factory=dict)
    metrics: dict[str, Line] = field(default_factory=dict)

    def add(self, name: str, measure: Line, metric: str, denominator: str | None) -> None:
        """A metric on a new measure. `metric` is its name, with {} for the measure's."""
        stem = re.sub(r"\W+", "_", name).strip("_").lower()[:60] or "event"
        names = (stem + (f"_{number}" if number > 1 else "") for number in range(1, 1000))
        name = next(name for name in names if name not in (*self.measures, USERS))
        self.measures[name] = measure
        ratio = {"numerator": name} | ({"denominator": denominator} if denominator else {})
        self.metrics[metric.format(name)] = Line(ratio)


def _metrics_of_events(
    profiles: Sequence[Profile], names: Sequence[Sequence[str | None]], exposures: Collection[str]
) -> _MetricSections:
    """Each event's conversion and amounts, per user."""
    counts = Counter(name for own in names for name in own if name)
    unfit = {*exposures, *(name for profile in profiles for name in profile.tool.not_outcomes)}
    outcomes = [name for name in counts if name not in unfit]
    # With an exposure, an experiment's own filter passes over the outcomes.
    tool = profiles[0].tool
    where = {"where": tool.where} if exposures and tool.filters_outcomes and tool.where else {}
    outcomes.sort(key=lambda n: (bool(guessing.ROUTINE.search(n)) - _is_goal(n), -counts[n]))
    found = _MetricSections()
    for event in outcomes[:_MAX_EVENTS] or list(counts)[:1]:
        seen = f"seen {counts[event]:,} times" if counts[event] > 1 else "seen once"
        if guessing.ROUTINE.search(event) or not outcomes:
            found.add(event, Line({"event": event} | where, seen), "{}_per_user", USERS)
        else:
            once = Line({"event": event, "cap": 1} | where, f"{seen}; each user counts once")
            found.add(event, once, "{}_rate", USERS)
        for profile, own in zip(profiles, names, strict=True):
            rows = {at for at, name in enumerate(own) if name == event}
            for amount, measure in list(_amounts(profile, rows))[:_AMOUNTS_PER_EVENT]:
                name = f"{event}_{'_'.join(amount.words)}"
                found.add(name, _noted({"event": event} | measure | where), "{}_per_user", USERS)
    return found


def _metrics_of_rows(profile: Profile) -> _MetricSections:
    """Each amount's mean over the rows, for data that names no events or no users."""
    found = _MetricSections(measures={"rows": Line({}, "counts every row")})
    amounts = list(_amounts(profile, set(range(len(profile.events))), least_score=-1))
    for amount, measure in amounts[:_AMOUNTS_PER_TABLE]:
        metric = "{}_rate" if amount.is_boolean else "mean_{}"
        found.add(amount.path.rpartition(".")[2], _noted(measure), metric, "rows")
    counts = Counter(filter(None, profile.labels(profile.paths.get("event", ()))))
    for name, count in counts.most_common(_MAX_EVENTS)[::-1]:
        found.add(name, Line({"event": name}, f"seen {count:,} times"), "{}_share", "rows")
    if not found.metrics:
        found.metrics["rows"] = guess({"numerator": "rows"}, "no amount or event name was found")
    return found


def _is_goal(event: str) -> bool:
    return bool(guessing.GOAL.search(event))


def _amounts(
    profile: Profile, rows: set[int], least_score: float = 1
) -> Iterator[tuple[Field, dict[str, Any]]]:
    """The fields worth summing in some events, best first, each with its measure's settings."""
    candidates = []
    for amount in profile.unused_fields():
        own = len(rows & amount.values.keys())
        if own and (score := guessing.as_amount(amount)) > guessing.NO:
            is_theirs = own == len(amount.values) and amount.coverage < 1
            is_zero = all(amount.texts[at] == "0" for at in rows & amount.values.keys())
            is_constant = len(amount.counts) == 1 and own > 5 and score < 2 and not is_theirs
            score += 1.5 * is_theirs + 20 * (amount.path in profile.tool.amounts)
            is_listed = bool(re.search(r"\.\d+(\.|$)", amount.path))  # one item is not the total
            if score >= least_score and not (is_zero or is_constant or is_listed):
                candidates.append((score, amount))
    amounts = [amount for _, amount in sorted(candidates, key=lambda candidate: -candidate[0])]
    own_forms = [a for path in profile.tool.amounts for a in amounts if a.path == path]
    for forms in filter(None, [own_forms, *([a] for a in amounts if a not in own_forms)]):
        has_gaps = bool(rows.difference(*(form.values for form in forms)))
        value = one_or_list([form.path for form in forms])
        yield forms[0], {"value": value} | ({"default": 0} if has_gaps else {})


def _noted(measure: dict[str, Any]) -> Line:
    gaps = ", and 0 where it is absent" * ("default" in measure)
    return guess(measure, f"a number worth adding up{gaps}")
