"""Whether the operational laws applied to the log."""
