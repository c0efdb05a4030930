"""Draws a second of a streamed run, over the number of devices and of hosts.

Started by `srun` or `mpirun`, it joins the job's tasks. Otherwise processes of this machine stand
in for hosts. On a CPU, each device is given one core.
"""

import os
import socket
from concurrent.futures import ThreadPoolExecutor
from statistics import median

import jax
import pandas as pd

from benchmarks import measure, problems
from benchmarks.measure import Effort, Tables

_PROBLEMS = ("simulated m=2", "tuna", "simulated m=10")
_KEEP = 10_000
_TASK_COUNTS = ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE")


def _speeds(devices: list[jax.Device], quick: bool) -> list[dict[str, object]]:
    from jax.experimental.multihost_utils import broadcast_one_to_all

    effort, rows = Effort(0.1, 1, 10**5) if quick else Effort(3.0, 3, 10**5), []
    for name in _PROBLEMS[: 1 if quick else None]:
        model = problems.plain(name)

        def seconds(draws: int, model: object = model) -> float:
            options = {"seed": 0, "keep": _KEEP, "devices": devices, "progress": False}
            taken = measure.timed(model.fit, draws, **options)[0]
            return float(broadcast_one_to_all(taken))  # so that all hosts go on alike

        draws = measure.size_run(seconds, effort, 1)
        taken = median(seconds(draws) for _ in range(effort.repeats))
        sizes = {"hosts": jax.process_count(), "devices": len(devices), "draws": draws}
        rows.append({"problem": name, **sizes, "seconds": taken, "draws/s": draws / taken})
    return rows


def _cores() -> list[int]:
    return sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else [0]


def _on_one_host(count: int, cpu: bool, quick: bool) -> list[dict[str, object]]:
    if cpu:
        _confine(_cores()[:count])
    return _speeds(jax.local_devices()[:count], quick)


def _confine(cores: list[int]) -> None:
    jax.config.update("jax_num_cpu_devices", len(cores))
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, cores)


def _as_a_host(address: str, count: int, i: int, cpu: bool, quick: bool) -> list[dict[str, object]]:
    if cpu:
        _confine(_cores()[i : i + 1])
    options = {"cluster_detection_method": "deactivate", "coordinator_bind_address": address}
    jax.distributed.initialize(address, count, i, None if cpu else [i], **options)
    return _speeds(jax.devices(), quick)


def _as_a_task(quick: bool) -> list[dict[str, object]]:
    """One device of each task, and then all of them."""
    jax.distributed.initialize()
    rows = [row | {"hosts": 1} for row in _speeds(jax.local_devices()[:1], quick)]
    return rows + _speeds(jax.devices(), quick)


def _on_this_machine(quick: bool) -> list[dict[str, object]]:
    cpu = jax.default_backend() == "cpu"
    most = len(_cores()) if cpu else jax.local_device_count()
    counts = sorted({most, *(2**k for k in range(most.bit_length()))})
    rows = [row for n in counts for row in measure.in_new_process(_on_one_host, n, cpu, quick)]
    for count in counts[1:]:
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        with ThreadPoolExecutor(count) as pool:
            hosts = [
                pool.submit(measure.in_new_process, _as_a_host, address, count, i, cpu, quick)
                for i in range(count)
            ]
            first, *_ = (host.result() for host in hosts)
        rows += first
    return rows


def run(quick: bool) -> Tables:
    joined = any(int(os.environ.get(name, 1)) > 1 for name in _TASK_COUNTS)
    rows = measure.in_new_process(_as_a_task, quick) if joined else _on_this_machine(quick)
    table = pd.DataFrame(rows)
    first = table.groupby("problem")["draws/s"].transform("first")
    table["× one device"] = table["draws/s"] / first
    yield f"A whole warm fit that keeps {_KEEP:,} draws", table
