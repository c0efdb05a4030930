"""The arguments of `fit`, which all models share."""

import secrets

from jaxsur.errors import SpecificationError
from jaxsur.samplers.driver import Run
from jaxsur.spec.arguments import whole


def checked_run(
    draws: int, seed: int | None, chains: int | None, warmup: int | None, progress: bool | None
) -> Run:
    run = Run(
        draws=whole("draws", draws, 1),
        seed=secrets.randbits(32) if seed is None else whole("seed", seed, 0),
        chains=None if chains is None else whole("chains", chains, 1),
        warmup=None if warmup is None else whole("warmup", warmup, 0),
        progress=None if progress is None else bool(progress),
    )
    if run.chains is not None and run.chains > run.draws:
        raise SpecificationError(
            f"draws is the total over all chains, so {run.draws} is too few for {run.chains} "
            "chains. Ask for more draws or fewer chains."
        )
    return run
