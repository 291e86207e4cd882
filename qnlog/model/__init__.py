"""Queueing networks: bounds, solvers and what-if changes. Pure NumPy; knows nothing of logs or files."""
