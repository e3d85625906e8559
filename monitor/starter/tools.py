"""The tracking and flag tools that `init` recognises. `tools.yaml` follows docs/recipes.md."""

from functools import cache
from importlib.resources import files
from typing import Any

import yaml
from pydantic import Field

from monitor.config.base import Section, Texts


class Tool(Section):
    """How to recognise one tool's records, and the settings that read them."""

    name: str
    signs: tuple[Texts, ...] = ()
    """A sample is this tool's if, for each of these, some event has one of its paths."""
    each: str | None = None
    fields: dict[str, Texts] = Field(default_factory=dict)
    last_resorts: dict[str, Texts] = Field(default_factory=dict)
    """Paths that follow a role's guessed one, for records that lack it."""
    within: str = ""
    """Where the fields that may be guessed begin."""
    flag_prefix: str | None = None
    """What stands before an experiment's name, where each has a field of its own."""
    not_variants: str | None = None
    """A pattern for the values of such a field that mean: not in the experiment."""
    where: dict[str, Any] = Field(default_factory=dict)
    filters_outcomes: bool = False
    """Whether `where` and `tenant` concern every event, and not only exposures."""
    tenant: str | None = None
    """A field that tells the projects on one topic apart."""
    amounts: Texts = ()
    """Paths of one amount, which are tried in order."""
    exposures: Texts = ()
    not_outcomes: Texts = ()
    """Events of the tool's own, which are not worth a metric."""
    advice: str | None = None


UNKNOWN = Tool(name="")


@cache
def known_tools() -> list[Tool]:
    text = files(__package__).joinpath("tools.yaml").read_text()
    return [Tool.model_validate(tool) for tool in yaml.safe_load(text)]
