"""Services that call each other, and the replay of their trees of calls."""
