"""Payloads and files in, columnar batches out."""
