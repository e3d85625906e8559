# `config` is required: abmonitor's config as values (see ../example-values.yaml), or as a file's
# text with `--set-file config=abmonitor.yaml`. It has no default, which Helm would merge into
# yours. Running pods reload an edit, and roll only for the keys that need a restart.

# No image is published: build deploy/Dockerfile, and push it to your registry.
image:
  repository: abmonitor
  tag: ""  # the chart's appVersion if empty
  pullPolicy: IfNotPresent
imagePullSecrets: []

replicaCount: 2
logLevel: info

# Secrets reach the config as ${NAME}, from either of these.
envFrom: []  # - secretRef: {name: abmonitor-kafka}
env: []  # - {name: KAFKA_PASSWORD, valueFrom: {secretKeyRef: {name: kafka-user, key: password}}}
# For certificates and keys.
extraVolumes: []  # - {name: kafka-ca, secret: {secretName: kafka-ca}}
extraVolumeMounts: []  # - {name: kafka-ca, mountPath: /etc/kafka-ca, readOnly: true}
# An existing one, for a cloud's workload identity. The pods need no access to Kubernetes.
serviceAccountName: ""

# No CPU limit, so that a backfill runs at full speed.
resources:
  requests: {cpu: 250m, memory: 256Mi}
  limits: {memory: 512Mi}

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  seccompProfile: {type: RuntimeDefault}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}

podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

podDisruptionBudget:
  enabled: true

# These two need prometheus-operator. `labels` are those by which your Prometheus selects them.
serviceMonitor:
  enabled: false
  interval: 15s
  labels: {}
  # As in a ServiceMonitor's endpoint. Required if config.http has a password, or a certificate.
  basicAuth: {}  # {username: {name: abmonitor-login, key: username}, password: {name: abmonitor-login, key: password}}
  tlsConfig: {}  # {serverName: abmonitor.example.com, ca: {secret: {name: abmonitor-tls, key: ca.crt}}}
# The alerts cover every installation, so enable them in one release for each Prometheus.
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's sidecar. Enable it in one release for each Grafana.
dashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}
  annotations: {}

fullnameOverride: ""
