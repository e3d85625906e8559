import os
import subprocess
import sys

import pytest
import yaml

from testbed.tools import ROOT

WORKFLOW = ROOT / ".github/workflows/ci.yml"


def test_the_workflow_fits_githubs_schema_and_calls_the_script():
    check = [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "github-workflows"]
    subprocess.run([*check, WORKFLOW], check=True)
    checkout, *_, last = yaml.safe_load(WORKFLOW.read_text())["jobs"]["test"]["steps"]
    assert last == {"run": "bash .ci/run"}
    assert checkout["with"]["fetch-depth"] == 0


@pytest.mark.parametrize(
    ("folder", "outcome"), [("absent", "1 failed, 1 skipped"), (".", "2 failed")]
)
def test_in_ci_only_an_absent_data_folder_excuses_a_skip(tmp_path, folder, outcome):
    (tmp_path / "conftest.py").write_text((ROOT / "conftest.py").read_text())
    (tmp_path / "test_skips.py").write_text(
        "from testbed.tools import public_data, require_tool\n"
        "def test_data(): public_data('kuairand.csv.gz')\n"
        "def test_tool(): require_tool('no-such-tool', install='')\n"
    )
    environment = {"CI": "true", "ABMONITOR_TEST_DATA": str(tmp_path / folder)}
    environment |= {"PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-q"]
    result = subprocess.run(
        command, cwd=tmp_path, env=os.environ | environment, capture_output=True
    )
    assert outcome in result.stdout.decode().splitlines()[-1]
