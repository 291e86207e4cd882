"""A live Prometheus: its HTTP API, and the queries that find the usual metrics."""
