"""A report as Prometheus series, JSON, a page and a terminal table."""
