"""The consumer loop, and the state that it keeps in Kafka."""
