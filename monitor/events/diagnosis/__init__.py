"""Explains how events are read, and checks them for signs that the config misreads them."""
