"""What an edit keeps: a pure function from the stored state, a config and the logs to a plan.

What the logs still hold is counted again under the new config. What they no longer hold stays as it
was counted.
"""

from monitor.editions.history import Log, Logs, StoredEdition, stored_editions
from monitor.editions.planning import Change, Proposal, Verb, changes_of, propose

__all__ = [
    "Change",
    "Log",
    "Logs",
    "Proposal",
    "StoredEdition",
    "Verb",
    "changes_of",
    "propose",
    "stored_editions",
]
