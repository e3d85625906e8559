"""`init` on Apache Kafka."""

import json

from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import SerializationContext

from monitor import load_config
from tests.support.registry import Registry


def test_exposures_in_json_and_orders_in_avro(cluster, draft):
    seen, orders = cluster.create_topic("seen", 2), cluster.create_topic("orders", 1)
    cluster.produce(seen, ({"uid": f"u{n}", "test": "hero", "arm": "AB"[n % 2]} for n in range(99)))
    fields = [{"name": "buyer", "type": "string"}, {"name": "total", "type": "double"}]
    arguments = ["--bootstrap-servers", cluster.client["bootstrap.servers"]]
    arguments += ["--topic", orders, "--topic", seen]
    with Registry() as registry:
        schema = json.dumps({"type": "record", "name": "Order", "fields": fields})
        write = AvroSerializer(registry.client(), schema)
        context = SerializationContext(orders, "value")
        cluster.produce(
            orders, (write({"buyer": f"u{n}", "total": 9.5}, context) for n in range(9))
        )

        assert draft.init(*arguments) == 2
        assert "give --schema-registry" in draft.errors
        assert draft.init(*arguments[:2], "--topic", f"{seen}s") == 2
        assert "there is no topic" in draft.errors
        assert draft.init(*arguments, "--schema-registry", registry.url) == 0
        draft.check()

    config = load_config(draft.path)
    reading = config.events.for_topic(orders)
    assert (reading.format, reading.fields.user) == ("avro", ("buyer",))
    assert config.experiments["hero"].exposures == (seen,)
    assert ("total",) in [measure.value for measure in config.measures.values()]
