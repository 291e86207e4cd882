"""One result, rendered as terminal text, JSON, HTML and files."""
