"""A stand-in for Schema Registry on loopback: the few REST calls that its clients make.

It stores schemas as they are sent, and checks neither their syntax nor their compatibility.
"""

import json
import threading
import uuid
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

from confluent_kafka.schema_registry import SchemaRegistryClient
from google.protobuf import descriptor_pool, message_factory, text_format
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from monitor.events.formats.registry import registry_schemas
from testbed.tools import free_port


class Registry:
    def __init__(self):
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.requests = 0
        self.failure = None
        """(status, body) to give instead of every answer."""
        self.authorization = None
        self.knows_guids = True
        self.first_id = 1
        self._schemas = []
        self._subjects = {}
        self._server = None

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.stop()

    def start(self):
        self._server = HTTPServer(("127.0.0.1", self.port), _Handler)
        self._server.registry = self
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()

    def stop(self):
        if self._server:
            self._server.shutdown()
            self._server.server_close()
            self._server = None

    def client(self):
        return SchemaRegistryClient({"url": self.url})

    def answer(self, path, body, authorization):
        self.requests += 1
        if self.failure:
            return self.failure
        if self.authorization not in (None, authorization):
            return 401, {"error_code": 401, "message": f"Unauthorized: {authorization}"}
        subject = parse_qs(urlsplit(path).query).get("subject", [""])[0]
        match [unquote(part) for part in urlsplit(path).path.split("/")[1:]], body:
            case ["schemas", "ids", number], None if int(number) < 2**31:
                return self._find("id", int(number), subject)
            case ["schemas", "ids", number, "versions"], None:
                status, schema = self._find("id", int(number), subject)
                return status, [schema] if status == 200 else schema
            case ["schemas", "guids", guid], None if self.knows_guids:
                return self._find("guid", guid, "")
            case ["subjects", subject, "versions", *version], None:
                if subject not in self._subjects:
                    return 404, {"error_code": 40401, "message": "Subject not found"}
                versions = self._subjects[subject]
                if not version:
                    return 200, [schema["version"] for schema in versions]
                return 200, versions[int(version[0]) - 1]
            case ["subjects", subject, *_], dict():
                return 200, self._register(subject, body)
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}

    def _find(self, key, value, subject):
        """An id outside the default context is found only under its subject."""
        found = [schema for schema in self._schemas if schema[key] == value]
        own = [schema for schema in found if schema["subject"].split(":")[-1] == subject]
        for schema in own or found:
            if own or key == "guid" or not _context(schema["subject"]):
                return 200, schema
        return 404, {"error_code": 40403, "message": "Schema not found"}

    def _register(self, subject, schema):
        versions = self._subjects.setdefault(subject, [])
        for known in versions:
            if known["schema"] == schema["schema"]:
                return known
        number = 1 + sum(_context(s["subject"]) == _context(subject) for s in self._schemas)
        guid = str(uuid.UUID(int=len(self._schemas) + 1))
        entry = schema | {"id": self.first_id - 1 + number, "guid": guid}
        entry |= {"subject": subject, "version": len(versions) + 1}
        if entry.get("schemaType") == "AVRO":  # the default, which a registry leaves out
            del entry["schemaType"]
        self._schemas.append(entry)
        versions.append(entry)
        return entry


def _context(subject):
    return subject.rpartition(":")[0]


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        sent = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, answer = self.server.registry.answer(
            self.path, json.loads(sent) if sent else None, self.headers.get("Authorization")
        )
        content = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
        self.send_response(status)
        self.send_header("Content-Length", str(len(content)))
        self.end_headers()
        self.wfile.write(content)

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass


def message_classes(*files):
    """A function from a message's name to its class, for descriptors in text format."""
    pool = descriptor_pool.DescriptorPool()
    for text in files:
        file = text_format.Parse(text, FileDescriptorProto())
        for name in file.dependency:
            if name.startswith(("google/", "confluent/")):
                pool.AddSerializedFile(descriptor_pool.Default().FindFileByName(name).serialized_pb)
        pool.Add(file)
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def registry_parser(format, settings):
    """The product's function from a framed payload to plain data."""
    return registry_schemas(format, settings, None).parse
