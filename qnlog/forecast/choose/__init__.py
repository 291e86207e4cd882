"""Tries each method on time that it was not fitted to, chooses one, and says how far to trust it."""
