"""Per-user ledgers on Kafka. A part of a ledger holds the users of one repartition partition.

    input partition -> engine -> repartition topic -> owned parts -> changelog and snapshot

The sender keeps no state and may send a row twice. Every row carries its position in its input
partition, and each part stores how far it has got in each, so it counts a row once.
"""
