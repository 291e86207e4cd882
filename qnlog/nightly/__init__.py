"""Reports that run unattended: one a day, compared with the days before, and gated."""
