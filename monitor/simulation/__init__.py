"""Simulated users, whose true effects are known, as records in a config's own shape."""
