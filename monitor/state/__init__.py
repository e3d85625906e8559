"""The stored form: the records of the state, repartition and changelog topics."""
