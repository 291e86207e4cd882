"""One file a format. Each gives a `Table`, and a format with fields of its own also gives their `Layout`."""
