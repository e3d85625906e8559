"""Edits to the config: what they keep, and how a replica comes to run the result.

What the logs still hold is counted again under the new config. What they no longer hold stays as it
was counted.

    config_file -> history and horizons -> planning -> running -> recount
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
