{{- $scheme := eq (include "abmonitor.scheme" .) "https" | ternary ", scheme: HTTPS" "" -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "abmonitor.metadata" (dict "root" .) | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  minReadySeconds: 10
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels:
      {{- include "abmonitor.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "abmonitor.selector" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations:
        {{- merge (dict "checksum/restart-keys" (include "abmonitor.restartChecksum" .)) .Values.podAnnotations | toYaml | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      {{- /* A replica writes its last snapshots and leaves the group within 20 s. */}}
      terminationGracePeriodSeconds: 30
      securityContext:
        {{- toYaml .Values.podSecurityContext | nindent 8 }}
      {{- range $key := list "serviceAccountName" "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $key }}
      {{- dict $key . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "abmonitor.selector" . | nindent 14 }}
      containers:
        - name: abmonitor
          image: {{ print .Values.image.repository ":" (.Values.image.tag | default .Chart.AppVersion) | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args: [run, -c, /etc/abmonitor/abmonitor.yaml, --log-format, json, --log-level, {{ .Values.logLevel }}]
          {{- range $key := list "envFrom" "env" "resources" "securityContext" }}
          {{- with get $.Values $key }}
          {{- dict $key . | toYaml | nindent 10 }}
          {{- end }}
          {{- end }}
          ports:
            - {name: http, containerPort: {{ include "abmonitor.port" . }}}
          {{- /* Not /readyz: a restart would cure neither a long restore nor an absent broker. */}}
          startupProbe:
            httpGet: {path: /healthz, port: http{{ $scheme }}}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http{{ $scheme }}}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http{{ $scheme }}}
            periodSeconds: 5
            timeoutSeconds: 5
          {{- /* The whole volume: a subPath mount would never see an edit. */}}
          volumeMounts:
            - {name: config, mountPath: /etc/abmonitor, readOnly: true}
            {{- with .Values.extraVolumeMounts }}
            {{- toYaml . | nindent 12 }}
            {{- end }}
      volumes:
        - name: config
          configMap: {name: {{ include "abmonitor.fullname" . | quote }}}
        {{- with .Values.extraVolumes }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
