"""From files and tables to batches of events and visits."""
