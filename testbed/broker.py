"""A single Apache Kafka on loopback. `make broker` runs this module."""

import argparse
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

from testbed.node import Node
from testbed.tools import MissingError, free_port, require_tool

SASL_USER, SASL_PASSWORD = "monitor", "only-for-tests"


class Broker(Node):
    """Has an open listener, and one with TLS and SASL on which ACLs apply."""

    def __init__(self, folder, port=None, settings=None, java_options=()):
        port, self.secure_port = port or free_port(), free_port()
        self.certificate = folder / "certificate.pem"
        self._folder = folder
        self._make_certificate()
        super().__init__(folder, port, self._settings(port) | (settings or {}), java_options)

    def _make_certificate(self):
        openssl = require_tool("openssl", install="install OpenSSL (apt install openssl)")
        key = self._folder / "key.pem"
        request = "req -x509 -newkey rsa:2048 -nodes -days 30 -subj /CN=localhost -addext"
        files = ["-keyout", key, "-out", self.certificate]
        subprocess.run(
            [openssl, *request.split(), "subjectAltName=IP:127.0.0.1,DNS:localhost", *files],
            check=True,
            capture_output=True,
        )
        (self._folder / "keystore.pem").write_text(key.read_text() + self.certificate.read_text())

    def _settings(self, port):
        controller = f"127.0.0.1:{free_port()}"
        clients = f"OPEN://127.0.0.1:{port},SECURE://127.0.0.1:{self.secure_port}"
        return {
            "process.roles": "broker,controller",
            "node.id": 1,
            "controller.quorum.voters": f"1@{controller}",
            "listeners": f"{clients},CONTROLLER://{controller}",
            "advertised.listeners": clients,
            "listener.security.protocol.map": "OPEN:PLAINTEXT,SECURE:SASL_SSL,CONTROLLER:PLAINTEXT",
            "inter.broker.listener.name": "OPEN",
            "sasl.enabled.mechanisms": "PLAIN,SCRAM-SHA-512,OAUTHBEARER",
            "listener.name.secure.scram-sha-512.sasl.jaas.config": (
                "org.apache.kafka.common.security.scram.ScramLoginModule required;"
            ),
            "listener.name.secure.oauthbearer.sasl.jaas.config": (  # takes unsigned tokens
                "org.apache.kafka.common.security.oauthbearer.OAuthBearerLoginModule required "
                'unsecuredLoginStringClaim_sub="broker";'
            ),
            "listener.name.secure.plain.sasl.jaas.config": (
                "org.apache.kafka.common.security.plain.PlainLoginModule required "
                f'user_{SASL_USER}="{SASL_PASSWORD}";'
            ),
            "ssl.keystore.type": "PEM",
            "ssl.keystore.location": self._folder / "keystore.pem",
            "authorizer.class.name": "org.apache.kafka.metadata.authorizer.StandardAuthorizer",
            "super.users": "User:ANONYMOUS",
            "offsets.topic.replication.factor": 1,
            "offsets.topic.num.partitions": 2,
            "transaction.state.log.replication.factor": 1,
            "transaction.state.log.min.isr": 1,
            "transaction.state.log.num.partitions": 2,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--port", type=int, default=9092)
    port = parser.parse_args().port
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    settings = {"auto.create.topics.enable": "true", "num.partitions": 4}
    try:
        with (
            tempfile.TemporaryDirectory() as folder,
            Broker(Path(folder), port, settings) as broker,
        ):
            print(f"Kafka listens on {broker.address}. Ctrl-C stops it and deletes its data.")
            sys.stdout.flush()
            broker.process.wait()
    except KeyboardInterrupt:
        pass
    except MissingError as missing:
        sys.exit(str(missing))


if __name__ == "__main__":
    main()
