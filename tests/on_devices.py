"""A process that fits on several CPU devices: OUTPUT DEVICES [PORT PROCESS] for two processes."""

import pickle
import sys
from pathlib import Path

import jax
from oracles import simulate

import jaxsur
from jaxsur.runtime import chunks, devices


def fits(nuts=False, **options):
    model = jaxsur.SUR.from_arrays(*simulate(0, n=40, sizes=(3, 3)))
    calls = {
        "dmc": {"draws": 50_001},
        "gibbs": {"draws": 2003, "method": "gibbs", "chains": 5},
        "streamed": {"draws": 30_000, "keep": 100},
        "streamed chains": {"draws": 15_000, "keep": 500, "method": "gibbs", "chains": 5},
    }
    if nuts:
        calls["nuts"] = {"draws": 150, "method": "nuts", "chains": 3, "warmup": 0}
        calls["float32"] = {"draws": 2000, "method": "gibbs", "dtype": "float32"}
    return {name: model.fit(seed=3, **call, **options) for name, call in calls.items()}


def many(**options):
    models = [jaxsur.SUR.from_arrays(*simulate(seed, n=40, sizes=(3, 3))) for seed in range(5)]
    return {
        f"member {method}": jaxsur.fit_many(models, 1000, seed=0, method=method, **options)[3]
        for method in ("dmc", "gibbs")
    }


def draws_made():
    """By a long run and by a default one, if the devices were accelerators."""
    counts, call = [], chunks.Chunks.on_devices

    def counted(placed, first):
        counts[-1] += (values := call(placed, first))["log_weight"].size
        return values

    chunks.Chunks.on_devices, devices.device_memory = counted, lambda devices: 2**34
    for draws in (10**6, 10_000):
        counts.append(0)
        jaxsur.SUR.from_arrays(*simulate(0, n=40, sizes=(3, 3))).fit(draws, seed=0, keep=10_000)
    return counts


def main(output, count, port=None, process=None):
    jax.config.update("jax_num_cpu_devices", int(count))
    sizes, shard_map = set(), jax.shard_map

    def watched(function, *, mesh, **options):
        sizes.add(mesh.size)
        return shard_map(function, mesh=mesh, **options)

    jax.shard_map = watched
    if port is None:
        result = fits(nuts=int(count) == 3)
        result["made"] = draws_made() if int(count) == 3 else None
    else:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            2,
            int(process),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
        result = fits(devices="all") | many(devices="all")
        own = jaxsur.SUR.from_arrays(*simulate(int(process), n=40, sizes=(3, 3)))
        result["own"] = own.fit(100, seed=0)
        result["seed"] = result["dmc"]._model.fit(100, devices="all").seed
        try:
            own.fit(100, seed=0, devices="all")
        except jaxsur.SpecificationError as error:
            result["refusal"] = str(error)
    Path(output).write_bytes(pickle.dumps(result | {"mesh sizes": sizes}))


if __name__ == "__main__":
    main(*sys.argv[1:])
