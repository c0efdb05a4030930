"""The old names of `chains.run_batch`, until its callers have switched."""

from collections.abc import Sequence

from jaxsur.runtime.chains import Chains, run_batch
from jaxsur.runtime.driver import Run
from jaxsur.runtime.sample import Sample

__all__ = ["Chains", "sample"]


def sample(jobs: Sequence[tuple[Chains, Run]], run: Run) -> dict[int, Sample]:
    samples = run_batch([job for job, _ in jobs], [own.seed for _, own in jobs], run)
    return {i: each for i, each in enumerate(samples) if each is not None}
