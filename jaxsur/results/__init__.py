"""Internal: fits and their summaries."""
