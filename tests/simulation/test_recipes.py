import re

import pytest

from monitor.config import parse_config
from monitor.config.loading import parse_yaml
from monitor.simulation.traffic import Traffic
from monitor.simulation.truth import true_lifts
from testbed.tools import ROOT
from tests.simulation.configs import NOW, report_on

MANUAL = (ROOT / "docs/recipes.md").read_text()
RECIPES = dict(re.findall(r"^## ([^\n]+)$.*?^```yaml\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE))


@pytest.mark.parametrize("recipe", RECIPES.values(), ids=RECIPES)
def test_each_recipe_reads_its_simulated_traffic_whole(recipe):
    config = parse_config(parse_yaml(recipe.encode()))
    traffic = Traffic(config, dict.fromkeys(config.experiments, 0.5), seed=0)
    assert {truth.lift for truth in true_lifts(traffic)} == {0.5}
    report = report_on(config, traffic.take(1500, NOW))
    assert not any([*report.records.rejected.values(), *report.records.ignored.values()])
    for experiment in report.experiments:
        assert all(all(totals.values()) for totals in experiment.measures.values())
        assert not experiment.values_missing
        assert not experiment.sample_ratio_mismatch
