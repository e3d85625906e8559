"""Why an experiment has no results, while the others have."""

from dataclasses import dataclass
from enum import StrEnum

from monitor.errors import kind_and_place


class Cause(StrEnum):
    UNREADABLE_STATE = "unreadable_state"
    NEWER_STATE = "newer_state"
    PLANNING = "planning"
    RESTORING = "restoring"
    SELECTING = "selecting"
    FOLDING = "folding"
    LEDGER = "ledger"
    STORING = "storing"
    INFERENCE = "inference"
    RENDERING = "rendering"


_STEPS = {
    Cause.PLANNING: "working out what to count",
    Cause.RESTORING: "restoring its state",
    Cause.SELECTING: "selecting its events",
    Cause.FOLDING: "adding up its events",
    Cause.LEDGER: "updating its ledger",
    Cause.STORING: "storing its state",
    Cause.INFERENCE: "working out its results",
    Cause.RENDERING: "showing its results",
}
_IF_STOPPED = (
    "reload or restart to try again, and if it began with an edit, undo that; if it comes back, "
    "report it with the log. Nothing is lost while the input topics keep the unread records"
)
_IF_COUNTING = (
    "its events are still counted, and this is tried again at each refresh. If it began with an "
    "edit, undo that; if it stays, report it"
)


@dataclass(frozen=True, slots=True)
class SetAside:
    cause: Cause
    text: str
    remedy: str
    """Both start in lower case and have no final full stop. They may hold users' names."""

    @classmethod
    def after(cls, error: Exception, step: Cause) -> "SetAside":
        """For an error that nobody foresaw."""
        is_counting = step in (Cause.INFERENCE, Cause.RENDERING)
        text = f"{_STEPS[step]} failed with {kind_and_place(error)}"
        return cls(step, text, _IF_COUNTING if is_counting else _IF_STOPPED)

    def __str__(self) -> str:
        return f"{self.text}. {self.remedy[0].upper()}{self.remedy[1:]}"
