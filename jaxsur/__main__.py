"""`python -m jaxsur`."""

from jaxsur.cli import _process

if __name__ == "__main__":
    raise SystemExit(_process())
