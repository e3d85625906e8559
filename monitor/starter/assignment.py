"""Choosing the user, variant and experiment fields together: a user keeps their variant."""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Sequence
from itertools import product
from typing import NamedTuple

from monitor.events import guessing
from monitor.events.guessing import Field

_CANDIDATES = 5
_LEAST_EXPERIMENT_SCORE = 1.4


class Assignment(NamedTuple):
    user: Field | None
    variant: Field | None
    experiment: Field | None


def best(fields: Sequence[Field], score: Callable[[Field], float]) -> list[tuple[float, Field]]:
    """The likeliest fields that can play a role at all; of equals, the first."""
    scored = [(points, field) for field in fields if (points := score(field)) >= 0]
    return sorted(scored, key=lambda entry: -entry[0])[:_CANDIDATES]


def likeliest_assignment(
    fields: Sequence[Field], known_users: Collection[str], least_variant_score: float
) -> Assignment:
    """`known_users` are ids that another topic or the tool's own field has shown."""

    def as_user(field: Field) -> float:
        is_known = 3 * sum(text in known_users for text in field.counts) > len(field.counts)
        return guessing.as_user(field) + 3 * is_known - 3 * (guessing.as_amount(field) >= 2)

    users: list[tuple[float, Field | None]] = [*best(fields, as_user), (0, None)]
    choices = []
    for points, variant in best(fields, guessing.as_variant):
        if points < least_variant_score:
            continue
        points += _is_evenly_split(variant)
        for (user_points, user), (extra, experiment) in product(users, _beside(variant, fields)):
            if user is not variant and (user is None or user is not experiment):
                evidence = points + _loyalty(user, variant, experiment)
                if points >= 2 or evidence >= 1:
                    choices.append(
                        (evidence + user_points + extra, Assignment(user, variant, experiment))
                    )
    if not choices:
        return Assignment(users[0][1], None, None)
    return max(choices, key=lambda choice: choice[0])[1]


def _is_evenly_split(variant: Field) -> bool:
    counts = variant.counts.values()
    return len(counts) > 1 and min(counts) > 0.75 * max(counts)


def _beside(variant: Field, fields: Sequence[Field]) -> list[tuple[float, Field | None]]:
    """The fields that could name this variant's experiment, and the choice of none."""
    parent, at = variant.path.rpartition(".")[0], fields.index(variant)

    def score(field: Field) -> float:
        shared = len(variant.values.keys() & field.values.keys())
        if field is variant or shared < 0.8 * len(variant.values):
            return guessing.NO
        is_sibling = bool(parent) and field.path.rpartition(".")[0] == parent
        only_together = shared == len(field.values) and field.coverage < 0.95
        are_slugs = all("-" in text or "_" in text for text in field.counts)
        is_next = field in fields[max(0, at - 1) : at + 2]
        nearness = is_sibling + only_together + are_slugs + (is_next and are_slugs) / 2
        return guessing.as_experiment(field) + nearness + 2 * _divides(field, variant)

    found = [(points - _LEAST_EXPERIMENT_SCORE, field) for points, field in best(fields, score)]
    return [(0, None), *found]


def _divides(experiment: Field, variant: Field) -> bool:
    """Each of its values has variants of its own."""
    if not 2 <= len(experiment.counts) <= len(variant.counts) / 2:
        return False
    pairs = {(experiment.texts.get(at), text) for at, text in variant.texts.items()}
    return len(pairs) == len(variant.counts)


def _loyalty(user: Field | None, variant: Field, experiment: Field | None) -> float:
    """Points for or against, by whether users who come back have the same variant."""
    if user is None or len(variant.counts) < 2:
        return 0
    seen: dict[tuple[str, str | None], Counter[str]] = defaultdict(Counter)
    for at, text in variant.texts.items():
        if at in user.texts:
            seen[user.texts[at], experiment.texts.get(at) if experiment else None][text] += 1
    are_loyal = [len(counts) == 1 for counts in seen.values() if counts.total() > 1]
    if len(are_loyal) < 5:
        return 0
    share = sum(are_loyal) / len(are_loyal)
    return 2 if share >= 0.9 else -4 * (share < 0.75)
