"""Avro and Protobuf in Schema Registry framing, read with each record's own schema."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from monitor.errors import ConfigError

if TYPE_CHECKING:
    from monitor.events.formats.registry.schemas import Schemas


def registry_schemas(format: str, settings: Mapping[str, str], subject: str | None) -> "Schemas":
    """The schemas of one topic's keys or values. Imports the format's extra."""
    try:
        from monitor.events.formats.registry.schemas import Schemas

        if format == "avro":
            from monitor.events.formats.registry.avro import AvroFormat

            return Schemas(settings, AvroFormat(), subject)
        from monitor.events.formats.registry.protobuf import ProtobufFormat

        return Schemas(settings, ProtobufFormat(), subject)
    except ImportError as error:
        raise ConfigError(
            f"events.format: {format} needs the package {error.name}; install abmonitor with its "
            f"{format} extra, as in: pip install '.[{format}]'"
        ) from None
