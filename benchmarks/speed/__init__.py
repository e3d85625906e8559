"""Speed and memory, on Apache Kafka. `make bench` runs this package."""
