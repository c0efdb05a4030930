"""Jupyter notebooks, and `python -m notebooks`, which runs them."""
