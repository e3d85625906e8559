"""Writes the deployment files that derive from others: `python -m deploy.generate`."""

import json
from pathlib import Path
from textwrap import indent

from grafana_foundation_sdk.cog.encoder import JSONEncoder

from deploy.grafana.dashboard import dashboard

DEPLOY = Path(__file__).parent

_RULE_HEAD = """\
# Written by `python -m deploy.generate` from deploy/prometheus/rules.yaml. Edit that file.
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: abmonitor
  labels: {app.kubernetes.io/name: abmonitor}
spec:
"""


def generated_files() -> dict[Path, str]:
    rules = (DEPLOY / "prometheus/rules.yaml").read_text()
    groups = rules[rules.index("\ngroups:") + 1 :]
    board = json.dumps(dashboard().build(), cls=JSONEncoder, indent=2, sort_keys=True)
    return {
        DEPLOY / "grafana/abmonitor.json": f"{board}\n",
        DEPLOY / "kubernetes/components/prometheus-rule/prometheus-rule.yaml": (
            _RULE_HEAD + indent(groups, "  ")
        ),
    }


if __name__ == "__main__":
    for path, text in generated_files().items():
        path.write_text(text)
