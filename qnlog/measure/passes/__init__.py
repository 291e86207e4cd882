"""The order in which a log's rows reach the loops: as they are read, or from working files."""
