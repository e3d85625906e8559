"""What an edit keeps: a pure function from the stored state, a config and the logs to a plan.

What the logs still hold is counted again under the new config. What they no longer hold stays as it
was counted.
"""

from monitor.editions.changes import Change, Verb, changes_of
from monitor.editions.choosing import Proposal, propose
from monitor.editions.history import Log, Logs, Stored, stored_editions

__all__ = [
    "Change",
    "Log",
    "Logs",
    "Proposal",
    "Stored",
    "Verb",
    "changes_of",
    "propose",
    "stored_editions",
]
