"""The suite's measurements for the hierarchical prior's other form, with Wishart stages."""

from benchmarks import suite
from benchmarks.measure import Tables


def run(quick: bool) -> Tables:
    return suite.run(quick, ["hierarchical-wishart"])
