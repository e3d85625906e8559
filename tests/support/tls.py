"""A certificate for 127.0.0.1, and a client that trusts it."""

import ssl
import subprocess
from base64 import b64encode
from contextlib import closing
from http.client import HTTPConnection, HTTPSConnection

from testbed.tools import require_tool


def certificate(folder, name="tls", passphrase=None):
    """The paths of a new self-signed certificate and of its key."""
    paths = folder / f"{name}.crt", folder / f"{name}.key"
    command = [
        *(require_tool("openssl", install="install OpenSSL"), "req", "-x509", "-days", "2"),
        *("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1", "-subj", f"/CN={name}"),
        *("-addext", "subjectAltName=IP:127.0.0.1", "-out", paths[0], "-keyout", paths[1]),
        *(("-passout", f"pass:{passphrase}") if passphrase else ("-nodes",)),
    ]
    subprocess.run(command, check=True, capture_output=True)
    return tuple(map(str, paths))


def trusting(certificate_file):
    return ssl.create_default_context(cafile=certificate_file)


def basic(username, password):
    return "Basic " + b64encode(f"{username}:{password}".encode()).decode()


def ask(port, path, method="GET", tls=None, timeout=30, **headers):
    """The response and its body. `tls` is the client's context."""
    kind, options = (HTTPSConnection, {"context": tls}) if tls else (HTTPConnection, {})
    with closing(kind("127.0.0.1", port, timeout=timeout, **options)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response, response.read()
