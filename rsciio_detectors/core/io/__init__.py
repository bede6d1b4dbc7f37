"""Files, errors, limits and threads."""
