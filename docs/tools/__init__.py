"""What `python -m docs` is made of."""
