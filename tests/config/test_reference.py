import re

import pytest
import yaml
from pydantic import TypeAdapter

from monitor import config
from monitor.config.base import Section
from monitor.config.service import MskIam
from testbed.tools import ROOT

PAGE = (ROOT / "docs/config.md").read_text()
SECTIONS = dict(section.split("\n", 1) for section in PAGE.split("\n## ")[1:])
MODELS = {
    "Top level": config.Config,
    "`kafka`": config.Kafka,
    "`kafka.msk_iam`": MskIam,
    "`http`": config.Http,
    "`events`": config.Events,
    "`events.fields`": config.Fields,
    "`measures.<name>`": config.Measure,
    "`metrics.<name>`": config.Metric,
    "`segments.<name>`": config.Segment,
    "`experiments.<name>`": config.Experiment,
    "`experiments.<name>.guardrails.<metric>`": config.AbsoluteMargin,
    "`experiments.<name>.phases`": config.Phase,
    "`where.<path>`": config.Condition,
}


@pytest.mark.parametrize(("heading", "model"), MODELS.items())
def test_the_reference_gives_every_key_with_its_default(heading, model):
    rows = dict(re.findall(r"^\| `(\w+)` \| `?(.*?)`? \|", SECTIONS[heading], re.MULTILINE))
    fields = {field.alias or name: field for name, field in model.model_fields.items()}
    assert rows.keys() == fields.keys()
    for key, field in fields.items():
        if field.is_required():
            assert rows[key] == "required", key
        else:
            adapter = TypeAdapter(field.rebuild_annotation())
            assert adapter.validate_python(yaml.safe_load(rows[key])) == field.default, key


def test_no_model_is_left_out():
    ours = {own for own in Section.__subclasses__() if own.__module__.startswith("monitor.config")}
    assert ours - set(MODELS.values()) == {config.TopicEvents}
