"""Spans, joined into traces: their trees, their clocks, their callees, and the calls that they show."""
