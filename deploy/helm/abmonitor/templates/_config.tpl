{{/* The config file. Probes and scrapes come from outside the pod, so `http` defaults to all addresses. */}}
{{- define "abmonitor.config" -}}
{{- $http := dict "host" "0.0.0.0" "port" 9464 -}}
{{- $given := .Values.config -}}
{{- if not $given -}}
  {{- required "config is required: give it in a values file, or with --set-file config=abmonitor.yaml" "" -}}
{{- else if kindIs "string" $given -}}
  {{- $given -}}
  {{- if not (hasKey (fromYaml $given) "http") }}{{ print "\n" (dict "http" $http | toYaml) }}{{ end -}}
{{- else -}}
  {{- include "abmonitor.refuseRetypedNames" $given -}}
  {{- set (deepCopy $given) "http" (merge (deepCopy ($given.http | default dict)) $http) | toYaml -}}
{{- end -}}
{{- end }}

{{/* The values' schema does the same for names that are not keys. */}}
{{- define "abmonitor.refuseRetypedNames" -}}
{{- range $name, $experiment := .experiments -}}
  {{- $phases := $experiment.phases | default list -}}
  {{- range append (kindIs "slice" $phases | ternary $phases (list $phases)) $experiment -}}
    {{- if or (hasKey .variants "true") (hasKey .variants "false") -}}
      {{- fail (printf "config.experiments.%s.variants: Helm reads on, off, yes and no as true and false. Quote them; if you do mean true and false, use --set-file config=FILE" $name) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end }}

{{/* Takes the parsed config. */}}
{{- define "abmonitor.refuseUnfitConfig" -}}
{{- if not (and (kindIs "map" .kafka) (kindIs "map" .http)) -}}
  {{- fail "config must be YAML in block style, with a kafka section" -}}
{{- end -}}
{{- if not (has .http.host (list "0.0.0.0" "::")) -}}
  {{- fail "config.http.host: probes and scrapes could not reach the pod; set 0.0.0.0, or remove http" -}}
{{- end -}}
{{- if and (hasKey .http "port") (not (int .http.port)) -}}
  {{- fail "config.http.port: the pod needs a fixed number here; remove it for 9464" -}}
{{- end -}}
{{- range list .http .kafka.client (.events | default dict).schema_registry -}}
  {{- range $key, $value := . -}}
    {{- if and (regexMatch `(password|secret|passphrase|user\.info|key\.pem|token)$` $key) $value (not (contains "${" (toString $value))) -}}
      {{- fail (printf "config: %s would be readable in a ConfigMap; write ${NAME} there, and give NAME from a Secret with env or envFrom" $key) -}}
    {{- end -}}
  {{- end -}}
{{- end -}}
{{- end }}

{{- define "abmonitor.port" -}}
{{- ((include "abmonitor.config" . | fromYaml).http | default dict).port | default 9464 | int -}}
{{- end }}

{{- define "abmonitor.scheme" -}}
{{- if ((include "abmonitor.config" . | fromYaml).http | default dict).tls_certificate_file }}https{{ else }}http{{ end -}}
{{- end }}

{{/* It changes, and so rolls the pods, only with the keys that a reload cannot apply. */}}
{{- define "abmonitor.restartChecksum" -}}
{{- $config := include "abmonitor.config" . | fromYaml -}}
{{- list $config.http (omit ($config.kafka | default dict) "topics" "clock_skew_seconds" "idle_seconds") | toJson | sha256sum -}}
{{- end }}
