"""The JSON Schema of the chart's values, which holds the config's."""

from deploy.config_schema import AsWritten, Schema, config_schema

_TEXT, _FLAG = {"type": "string"}, {"type": "boolean"}
_OBJECT, _OBJECTS = {"type": "object"}, {"type": "array", "items": {"type": "object"}}
_LABELS = {"type": "object", "additionalProperties": _TEXT}
_EXACT_AS_FLOAT = 2**53 - 1


class AsHelmKeepsIt(AsWritten):
    """Helm would turn the names `off`, `NO` and `1.10` into false, false and 1.1, so a name must be
    a string or a whole number that a float holds."""

    def text(self) -> Schema:
        limits = {"minimum": -_EXACT_AS_FLOAT, "maximum": _EXACT_AS_FLOAT}
        return {"type": ["string", "integer"]} | limits


def values_schema() -> Schema:
    config = config_schema(AsHelmKeepsIt)
    head = {key: config.pop(key) for key in ("$schema", "definitions")}
    config["required"].append("kafka")
    return head | _section(
        config={
            "type": ["object", "string"],
            "if": _OBJECT,
            "then": config,
        },
        image=_section(
            repository=_TEXT | {"minLength": 1},
            tag=_TEXT,
            pullPolicy={"enum": ["Always", "IfNotPresent", "Never"]},
        ),
        imagePullSecrets=_OBJECTS,
        replicaCount={"type": "integer", "minimum": 0},
        logLevel={"enum": ["debug", "info", "warning", "error"]},
        envFrom=_OBJECTS,
        env=_OBJECTS,
        extraVolumes=_OBJECTS,
        extraVolumeMounts=_OBJECTS,
        serviceAccountName=_TEXT,
        resources=_OBJECT,
        podSecurityContext=_OBJECT,
        securityContext=_OBJECT,
        podAnnotations=_LABELS,
        podLabels=_LABELS,
        nodeSelector=_LABELS,
        tolerations=_OBJECTS,
        affinity=_OBJECT,
        priorityClassName=_TEXT,
        podDisruptionBudget=_section(enabled=_FLAG),
        serviceMonitor=_section(
            enabled=_FLAG,
            labels=_LABELS,
            interval=_TEXT | {"pattern": r"^\d+[sm]$"},
            basicAuth=_OBJECT,
            tlsConfig=_OBJECT,
        ),
        prometheusRule=_section(enabled=_FLAG, labels=_LABELS),
        dashboard=_section(enabled=_FLAG, labels=_LABELS, annotations=_LABELS),
        fullnameOverride=_TEXT,
        # What a parent chart passes down, and switches this one with.
        enabled=_FLAG,
        **{"global": _OBJECT},
    )


def _section(**properties: Schema) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False}
