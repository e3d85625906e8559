"""The check for a user, such as a robot, who has a large part of a measure in an arm.

It looks only at the sums, so every replica finds the same. `with_ids` then adds the id, in a
process that has met it.
"""

import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import sqrt

import numpy as np

from monitor.analysis.checks.validity import Counted
from monitor.analysis.decisions import guardrail_of
from monitor.arrays import Floats
from monitor.config import Experiment, Metric
from monitor.config.measures import USERS
from monitor.events.diagnosis.heavy import LONGEST_ID
from monitor.metrics.estimate import PairCells, pair_cells
from monitor.report import (
    Action,
    Code,
    Comparison,
    ExperimentReport,
    GuardrailStatus,
    Notice,
    Reason,
    Severity,
)
from monitor.stats.comparison import MIN_EFFECTIVE_USERS, effective_size
from monitor.stats.dominance import (
    DominatedSum,
    LargestUser,
    confirmed_users,
    largest_user,
    may_follow_one_user,
)
from monitor.stats.estimators import divide
from monitor.stats.intervals import bootstrap_se
from monitor.stats.weights import user_seeds
from monitor.text import printable

_PLENTY = 200  # equal users that the others are worth; among fewer, skewed data has such users
_NOTABLE_SHARE = 0.05
_WIDER = 3
_TOO_LONG = 20  # times the data so far, before a user who adds no more is outweighed
_NO_CUSTOMER = 10  # times the deviation of the others' sum, which a big spender seldom reaches
_LEAST_NAMED = 0.01  # of the arm's measure
_CROWD = 500  # users for each that a count is worth, which skewed activity alone does not reach
_IF_GONE = ". Without per_user, also set start after any such events that have left the log"
_REMEDY = (
    f"list robots in events.ignore_users, or give the measure a cap, with per_user: true{_IF_GONE}"
    ". The id "
    "is given by a replica that reads more of the user's events, or by abmonitor analyze on them"
)


def dominant_users(counted: Counted, comparisons: Sequence[Comparison]) -> Iterator[Notice]:
    """An error for each goal or guardrail that such a user keeps from a verdict, or a warning."""
    definition = counted.definition
    by_pair, found = {(c.variant, c.metric): c for c in comparisons}, list[Notice]()
    for variant, cells in zip(definition.treatments, pair_cells(definition), strict=True):
        is_suspect = may_follow_one_user(sums := counted.tally.sums[cells].sum(axis=0))
        for name in definition.summed_metrics:
            metric, comparison = definition.config.metrics[name], by_pair[variant, name]
            is_unready = Reason.TOO_LITTLE_DATA in comparison.reasons
            for measure, arm in product(metric.measures, range(2)):
                column = definition.columns[measure]
                if measure != USERS and (is_unready or is_suspect[arm, column]):
                    own = _ArmTotal(counted, cells, sums, measure, arm)
                    found += own.notices(comparison)
    holding = {notice.subject for notice in found if notice.holds}
    shown = (notice for notice in found if notice.holds or notice.subject not in holding)
    yield from {notice.identity: notice for notice in shown}.values()


def with_ids(
    report: ExperimentReport, heavy_users: Callable[[str], Mapping[int, str]]
) -> ExperimentReport:
    """The report with its dominant users named. `heavy_users` gives an experiment's ids by hash."""
    if all(notice.code is not Code.DOMINANT_USER for notice in report.notices):
        return report
    ids = heavy_users(report.name)
    return replace(report, notices=tuple(_named(notice, ids) for notice in report.notices))


def _named(notice: Notice, ids: Mapping[int, str]) -> Notice:
    if not isinstance(subject := notice.subject, DominatedSum):
        return notice
    seeds, texts = user_seeds(np.array(list(ids), np.uint64), subject.salt), list(ids.values())
    totals = confirmed_users(subject.totals, seeds)
    whole = sum(map(abs, totals.values())) + abs(subject.totals[0] - sum(totals.values()))
    found = [texts[at] for at, total in totals.items() if abs(total) >= _LEAST_NAMED * whole]
    if not found:
        return notice
    listed, are_many = ", ".join(map(_quoted, found)), len(found) > 1
    text = f"{notice.text}. The largest {'users are' if are_many else 'user is'} {listed}"
    remedy = f"to leave {'them' if are_many else 'this user'} out, set events.ignore_users: "
    remedy += f"[{listed}]"
    if max(map(len, found)) > LONGEST_ID:
        remedy += f" with the whole id, of which {LONGEST_ID} characters are shown"
    remedy += f"; or give {subject.measure} a cap, with per_user: true"
    return replace(notice, text=text, remedy=remedy + _IF_GONE)


class _ArmTotal:
    """One measure in one arm of a pair, over the phases that the two share."""

    def __init__(
        self, counted: Counted, cells: PairCells, sums: Floats, measure: str, arm: int
    ) -> None:
        """`sums` are the pair's, as [arm, measure, 1 + M]."""
        self._counted, self._column = counted, counted.definition.columns[measure]
        self._phases, self._variant = cells[0][:, 0], cells[1].item(arm)
        self._own, self._other = sums[arm, self._column], sums[1 - arm, self._column]
        users = counted.population.users[cells].sum(axis=0)
        self._sums, self._arm_users = sums, users
        self._users, self._smaller_part = users.item(arm), users.min() / max(1, users.sum())
        name, salt = counted.definition.variants[self._variant], counted.definition.salt
        self._subject = DominatedSum(measure, name, salt, self._own)

    def notices(self, comparison: Comparison) -> Iterator[Notice]:
        """What it means for one comparison whose metric uses it."""
        if self._users < _PLENTY:
            return
        subject, name = self._subject, comparison.metric
        metric = self._counted.definition.config.metrics[name]
        is_open = _is_open(comparison, self._counted.definition.settings)
        blocks = is_open and Reason.TOO_LITTLE_DATA in comparison.reasons
        blocks = blocks and self._is_too_few(subject.measure == metric.denominator)
        place = f"the measure {subject.measure} in {subject.variant}"
        user = largest_user(self._own) if may_follow_one_user(self._own) else None
        if user and user.rest_worth >= _PLENTY and (blocks or user.share >= _NOTABLE_SHARE):
            text = f"one user has about {user.share:.0%} of {place}"
            blocks = blocks or (is_open and self._widens(metric, user))
            is_error = blocks and self._lasts(user)
        else:
            user, text = None, f"a few users have much of {place}"
            is_error = blocks and self._has_robots()
        notice = Notice(Code.DOMINANT_USER, Severity.WARNING, text, _REMEDY, subject=subject)
        if is_error:
            text += f", which keeps {name} from a verdict"
            notice = replace(notice, severity=Severity.ERROR, holds=(Action.SHIP,))
            yield replace(notice, text=text, variant=comparison.variant, metric=name)
        elif user:
            yield replace(notice, text=f"{text}, which can widen its intervals")

    def _widens(self, metric: Metric, user: LargestUser) -> bool:
        """Whether the metric's interval is over `_WIDER` times what it is without this user."""
        columns = self._counted.definition.columns
        x, y = self._sums[:, columns[metric.measure]], self._sums[:, columns[metric.measures[-1]]]
        if metric.denominator:
            gaps = divide(x[:, 1:] - divide(x[:, :1], y[:, :1]) * y[:, 1:], y[:, :1])
        else:
            gaps = divide(x[:, 1:] - x[:, :1], self._arm_users[:, None])
        effects, steps = gaps[1] - gaps[0], user.weights - 1
        left = effects - steps * (effects @ steps) / (steps @ steps)
        return bool(effects @ effects > _WIDER**2 * (left @ left))

    def _is_too_few(self, is_denominator: bool) -> bool:
        """Whether this measure is worth too few users for a verdict, as `compare` judges it."""
        own, other = (np.copysign(1, totals[0]) * totals for totals in (self._own, self._other))
        part = self._smaller_part
        if is_denominator:
            if effective_size(own) < MIN_EFFECTIVE_USERS:
                return True
            part = min(part, divide(min(own[0], other[0]), own[0] + other[0]).item())
        return bool(effective_size(own + other) * part < MIN_EFFECTIVE_USERS)

    def _lasts(self, user: LargestUser) -> bool:
        """Whether waiting will not help, as it does after one large order among ordinary ones."""
        twin = largest_user(self._other)
        rest = abs(user.rest) + abs(twin.rest if twin else self._other.item(0))
        variance = twin.rest_variance if twin else bootstrap_se(self._other).item() ** 2
        worth = rest**2 / (user.rest_variance + variance)
        if worth * self._smaller_part < MIN_EFFECTIVE_USERS:
            return False  # there would be no verdict yet without this user either
        growth = (sqrt(MIN_EFFECTIVE_USERS / self._smaller_part) - 1) * abs(user.total) / rest
        is_extreme = abs(user.total) >= _NO_CUSTOMER * sqrt(user.rest_variance)
        return growth >= _TOO_LONG or self._is_count() or (is_extreme and self._keeps_adding(user))

    def _is_count(self) -> bool:
        """Whether each event adds 1, so that a large total takes very many events."""
        if not self._counted.definition.measures[self._column].value:
            return True
        counts = self._counted.tally.missing_by_arm[self._phases, self._variant, self._column]
        events, missing = counts.sum(axis=0).tolist()
        return bool(self._own[0] == events - missing)

    def _keeps_adding(self, user: LargestUser) -> bool:
        """Whether the user's total is spread over the timeline, with under half in any slice."""
        if not len(timeline := self._counted.tally.timeline):
            return False
        slices = timeline.sums[:, self._phases, self._variant, self._column].sum(axis=1)
        steps = user.weights[: slices.shape[-1] - 1] - 1
        parts = divide((slices[:, 1:] - slices[:, :1]) @ steps, steps @ steps * user.total)
        return bool(parts.sum() > 0.5 and parts.max() < 0.5 * parts.sum())

    def _has_robots(self) -> bool:
        """Whether a count that ordinary users add to is worth next to none of the arm's users."""
        worth, is_common = float(effective_size(self._own)), self._own.item(0) >= self._users
        is_few = _CROWD * worth <= self._users and worth < 2 * MIN_EFFECTIVE_USERS
        return is_common and is_few and self._is_count()


def _is_open(comparison: Comparison, settings: Experiment) -> bool:
    """Whether a decision needs this comparison, and it has not given its answer."""
    name = comparison.metric
    if name in settings.metrics and not comparison.verdict:
        return True
    return (
        name in settings.guardrails
        and guardrail_of(comparison, *settings.margin_of(name)).status is GuardrailStatus.UNKNOWN
    )


def _quoted(user: str) -> str:
    r"""An id as YAML reads it back, and as no terminal or log can mistake it.

    >>> print(_quoted('caf\u00e9 "1"\n\x9b'))
    "café \"1\"\n\x9b"
    """
    shown = user if len(user) <= LONGEST_ID else user[:LONGEST_ID] + "..."
    return printable(json.dumps(shown, ensure_ascii=False))
