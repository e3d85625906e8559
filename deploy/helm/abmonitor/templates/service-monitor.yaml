{{- if .Values.serviceMonitor.enabled -}}
{{- $http := (include "abmonitor.config" . | fromYaml).http | default dict -}}
{{- $endpoint := dict "port" "http" "path" "/metrics" "interval" .Values.serviceMonitor.interval -}}
{{- if or $http.password $http.password_file -}}
  {{- if not .Values.serviceMonitor.basicAuth -}}
    {{- fail "serviceMonitor.basicAuth: config.http has a password, so scrapes need it; name the Secret's keys, as in {username: {name: S, key: username}, password: {name: S, key: password}}" -}}
  {{- end -}}
  {{- $_ := set $endpoint "basicAuth" .Values.serviceMonitor.basicAuth -}}
{{- end -}}
{{- if $http.tls_certificate_file -}}
  {{- if not .Values.serviceMonitor.tlsConfig -}}
    {{- fail "serviceMonitor.tlsConfig: config.http has a certificate, and pods are scraped by address; give its name and issuer, as in {serverName: NAME, ca: {secret: {name: S, key: ca.crt}}}" -}}
  {{- end -}}
  {{- $_ := merge $endpoint (dict "scheme" "https" "tlsConfig" .Values.serviceMonitor.tlsConfig) -}}
{{- end -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  {{- include "abmonitor.metadata" (dict "root" . "labels" .Values.serviceMonitor.labels) | nindent 2 }}
spec:
  selector:
    matchLabels:
      {{- include "abmonitor.selector" . | nindent 6 }}
  endpoints:
    {{- list $endpoint | toYaml | nindent 4 }}
{{- end }}
