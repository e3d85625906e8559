"""`abmonitor`, in which a step raises for the experiment that is named after it.

It does so while the file in the first argument exists, and only once the step's work is done, so
that a fault leaves behind what a real one might.
"""

import sys
from pathlib import Path

from monitor.cli import main
from monitor.editions import running
from monitor.events.selection import Selector
from monitor.report import ExperimentReport
from monitor.service import results, sums
from monitor.service.ledger import transactions
from monitor.service.ledger.engine import LedgerEngine
from monitor.service.ledger.part import Part
from monitor.service.sums import SumsEngine
from monitor.state import store

# By experiment: its cause, the function that fails, and how to tell whose call it is.
STEPS = {
    "planning": ("planning", running, "share_of", lambda whole, *_: whole.name),
    "restoring": ("restoring", SumsEngine, "_open", lambda _, live, *__: live.definition.name),
    "selecting": ("selecting", Selector, "select", lambda own, *_: own.definition.name),
    "seeding": ("folding", sums, "from_offsets", lambda *_: _caller("live").definition.name),
    "folding": ("folding", sums, "with_rows", lambda definition, *_: definition.name),
    "storing": ("storing", store, "encode_snapshot", lambda key, _: key.experiment),
    "inference": ("inference", results, "report_experiment", lambda own, *_: own.name),
    "rendering": ("rendering", ExperimentReport, "role", lambda own, _: _is_export() and own.name),
    "user-forwarding": (
        "ledger",
        LedgerEngine,
        "_send",
        lambda _, e, __: e.definition.name,
    ),
    "user-receiving": ("ledger", Part, "_accept", lambda part, *_: part.key.experiment),
    "user-counting": ("ledger", Part, "count", lambda part, _: part.key.experiment),
    "user-storing": ("storing", transactions, "encode_snapshot", lambda key, _: key.experiment),
}


def _caller(variable):
    return sys._getframe(3).f_locals[variable]


def _is_export():
    """The checks ask for a metric's role too."""
    return sys._getframe(3).f_globals["__name__"].startswith("monitor.export")


def _break(switch, victim, owner, attribute, name_of):
    sound = getattr(owner, attribute)

    def broken(*arguments, **options):
        outcome = sound(*arguments, **options)
        if name_of(*arguments) == victim and switch.exists():
            raise ZeroDivisionError("a private value")
        return outcome

    setattr(owner, attribute, broken)


if __name__ == "__main__":
    switch = Path(sys.argv.pop(1))
    for victim, (_, *place) in STEPS.items():
        _break(switch, victim, *place)
    sys.exit(main())
