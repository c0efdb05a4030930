"""The arguments of `fit`, which all models share."""

import hashlib
import secrets
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.runtime.devices import (
    Devices,
    across_hosts,
    device_memory,
    from_every_host,
    local_devices,
)
from jaxsur.runtime.driver import Run
from jaxsur.runtime.settings import refuse_fork
from jaxsur.spec.arguments import choice, whole

MOST_PADDED_DRAWS = 50_000
NUTS_IN_FLOAT32 = "method='nuts' runs in float64 only. Leave out dtype."


def checked_run(
    draws: int,
    seed: int | None,
    chains: int | None,
    warmup: int | None,
    progress: bool | None,
    devices: Any = None,
    dtype: Any = "float64",
    points: str = "random",
    threads: int | None = None,
) -> Run:
    refuse_fork()
    if isinstance(dtype, type | np.dtype):
        dtype = np.dtype(dtype).name
    run = Run(
        draws=whole("draws", draws, 1),
        seed=secrets.randbits(32) if seed is None else whole("seed", seed, 0),
        chains=None if chains is None else whole("chains", chains, 1),
        warmup=None if warmup is None else whole("warmup", warmup, 0),
        progress=None if progress is None else bool(progress),
        devices=_checked_devices(devices),
        single=choice("dtype", dtype, ("float64", "float32")) == "float32",
        even=choice("points", points, ("sobol", "random")) == "sobol",
        threads=None if threads is None else whole("threads", threads, 1),
    )
    run = replace(run, padded=run.even and run.draws <= MOST_PADDED_DRAWS)
    if run.chains is not None and run.chains > run.draws:
        raise SpecificationError(
            f"draws is the total over all chains, so {run.draws} is too few for {run.chains} "
            "chains. Ask for more draws or fewer chains."
        )
    if across_hosts(run.devices):
        drawn = from_every_host(np.array(run.seed % 2**32, np.uint32), run.devices)
        run = replace(run, seed=int(drawn[0])) if seed is None else run
        same_on_all_hosts(run, repr(replace(run, progress=None, devices=(), threads=None)))
    return run


def _checked_devices(devices: Any) -> Devices:
    if devices is None or isinstance(devices, str):
        local = devices is None or choice("devices", devices, ("local", "all")) == "local"
        return local_devices() if local else tuple(jax.devices())
    given = tuple(devices) if np.iterable(devices) else (devices,)
    valid = given and all(isinstance(each, jax.Device) for each in given)
    if not valid or len(set(given)) < len(given) or len({each.platform for each in given}) > 1:
        raise SpecificationError(
            "devices must be 'local', 'all', or different devices of one kind, such as "
            f"jax.devices()[:2], not {devices!r}."
        )
    hosts = {each.process_index for each in given}
    if hosts != {jax.process_index()} and len(hosts) < jax.process_count():
        raise SpecificationError(
            "devices must all belong to this process, or include some of every process. "
            "Use devices='local' or devices='all'."
        )
    return given


def same_on_all_hosts(run: Run, *parts: str | np.ndarray) -> None:
    """Hosts that disagree on what to sample would wait for each other, or mix two posteriors."""
    if not across_hosts(run.devices):
        return
    digest = hashlib.sha256(str(device_memory(run.devices)).encode())
    for part in parts:
        # Another processor may round a transformed column differently.
        digest.update(part.encode() if isinstance(part, str) else np.float32(part).tobytes())
    digests = from_every_host(np.frombuffer(digest.digest(), np.uint32), run.devices)
    if (digests != digests[0]).any():
        raise SpecificationError(
            "The processes differ in their data, model, options, seed or kind of device. Make the "
            "same call in each, or use devices='local' to let each fit its own model."
        )
