# TLS and a password. Give it after your own values: helm ... -f values.yaml -f secured-values.yaml
config:
  http:
    tls_certificate_file: /etc/tls/tls.crt
    tls_key_file: /etc/tls/tls.key
    password_file: /etc/login/password
extraVolumes:
  - {name: tls, secret: {secretName: abmonitor-tls}}
  - {name: login, secret: {secretName: abmonitor-login}}
extraVolumeMounts:
  - {name: tls, mountPath: /etc/tls, readOnly: true}
  - {name: login, mountPath: /etc/login, readOnly: true}
serviceMonitor:
  enabled: true
  basicAuth:
    username: {name: abmonitor-login, key: username}
    password: {name: abmonitor-login, key: password}
  tlsConfig:
    serverName: abmonitor.example.com  # a name in the certificate
    ca: {secret: {name: abmonitor-tls, key: ca.crt}}
