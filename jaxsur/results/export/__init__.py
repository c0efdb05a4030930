"""A fit as text, HTML, LaTeX, CSV and JSON."""
