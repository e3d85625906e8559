"""Where the service reads, keeps its state and listens."""

import re
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, StringConstraints, model_validator

from monitor.config.base import KeyProblemError, Section, Settings, Text, as_list, as_text

_TOPIC_NAME = r"^[A-Za-z0-9._-]{1,249}$"
Topic = Annotated[str, StringConstraints(pattern=_TOPIC_NAME), BeforeValidator(as_text)]

# Counting each record once depends on these, so the service sets them itself.
_RESERVED_PROPERTIES = {
    "group.id": "set kafka.group instead",
    "transactional.id": "remove it; each replica makes its own",
    "enable.auto.commit": "remove it; offsets are stored with the state",
    "auto.offset.reset": "remove it; each experiment's start decides where reading begins",
    "isolation.level": "remove it; aborted transactions are never counted",
}


class MskIam(Section):
    """Signing in to Amazon MSK with AWS credentials."""

    region: Annotated[str, StringConstraints(pattern=r"^[a-z]{2,4}(-[a-z]+)+-\d+$")]
    profile: Text | None = None
    role_arn: Text | None = None

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.profile and self.role_arn:
            raise KeyProblemError("profile", problem="give it or role_arn, not both")
        return self


class Kafka(Section):
    topics: Annotated[tuple[Topic, ...], BeforeValidator(as_list), Field(min_length=1)]
    group: Text = Field(default="abmonitor", min_length=1)
    state_topic: Topic | None = None
    dead_letter_topic: Topic | None = None
    clock_skew_seconds: float = Field(default=3600, ge=0, le=1e9)
    idle_seconds: float = Field(default=60, gt=0)
    ledger_partitions: int = Field(default=8, ge=1, le=1024)
    client: Settings = Field(default={}, repr=False)
    msk_iam: MskIam | None = None

    @property
    def state_topic_name(self) -> str:
        return self.state_topic or f"{self.group}-state"

    @property
    def repartition_topic(self) -> str:
        return f"{self.state_topic_name}-repartition"

    @property
    def changelog_topic(self) -> str:
        return f"{self.state_topic_name}-changelog"

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        for name, remedy in _RESERVED_PROPERTIES.items():
            if name in self.client:
                raise KeyProblemError("client", name, problem=remedy)
        if len(set(self.topics)) < len(self.topics):
            raise KeyProblemError("topics", problem="a topic is listed twice; remove the repeat")
        own = (self.state_topic_name, self.repartition_topic, self.changelog_topic)
        if not all(re.fullmatch(_TOPIC_NAME, name) for name in own):
            raise KeyProblemError(
                "state_topic",
                problem="its name, by default made from the group's, may have at most 237 letters, "
                "digits, '.', '_' and '-'; set one that does",
            )
        if set(own) & set(self.topics):
            raise KeyProblemError("state_topic", problem="it is also an input; choose another")
        if self.dead_letter_topic in (*self.topics, *own):
            raise KeyProblemError("dead_letter_topic", problem="it is in use; choose another")
        return self


class Http(Section):
    host: Text = "127.0.0.1"
    port: int = Field(default=9464, ge=0, le=65535)
    tls_certificate_file: Text | None = None
    tls_key_file: Text | None = None
    username: Text = "abmonitor"
    password: Text | None = Field(default=None, repr=False, exclude=True)
    password_file: Text | None = None

    @model_validator(mode="before")
    @classmethod
    def _quotes_no_password(cls, given: Any) -> Any:
        """A slip in YAML can turn part of a password into a key, so such a key is not quoted."""
        for key, value in given.items() if isinstance(given, dict) else ():
            if key not in cls.model_fields and (value is None or not str(key).isidentifier()):
                raise KeyProblemError(
                    problem="an entry is not a key with a value; write key: value with a space "
                    "after the colon, and quote a value that holds a comma or a '#'"
                )
        return given

    @model_validator(mode="after")
    def _is_coherent(self) -> Self:
        # A variable that is empty by mistake must not leave the routes open.
        for key in ("tls_certificate_file", "tls_key_file", "username", "password_file"):
            if getattr(self, key) == "":
                raise KeyProblemError(key, problem="it is empty; give it a value, or remove it")
        if "password" in self.model_fields_set and not self.password:
            problem = "it is empty; give one, in quotes if it starts with '#', or remove the key"
            raise KeyProblemError("password", problem=problem)
        if bool(self.tls_certificate_file) != bool(self.tls_key_file):
            missing = "tls_certificate_file" if self.tls_key_file else "tls_key_file"
            raise KeyProblemError(missing, problem="TLS needs a certificate and its key; add it")
        if self.password and self.password_file:
            raise KeyProblemError("password", problem="give it or password_file, not both")
        if ":" in self.username:
            raise KeyProblemError("username", problem="HTTP allows no ':' in it; choose another")
        if self.username != Http.model_fields["username"].default and not self.has_password:
            raise KeyProblemError("username", problem="it needs password or password_file; add one")
        return self

    @property
    def has_password(self) -> bool:
        return bool(self.password or self.password_file)
