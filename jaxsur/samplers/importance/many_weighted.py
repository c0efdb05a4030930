"""Calibrated importance sampling of many members at once."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxsur.kernels._elementary import fold_in
from jaxsur.runtime import batches as many
from jaxsur.runtime.chunks import ChunkKernel
from jaxsur.runtime.devices import workers
from jaxsur.runtime.driver import Run
from jaxsur.runtime.health import PARETO_K_LIMIT, weight_health, weight_problem
from jaxsur.runtime.machine import Work, require_memory
from jaxsur.runtime.sample import Sample
from jaxsur.samplers.importance.calibration import Scheme

# The first pilot only has to tell all but equal weights from the rest, and nothing is fitted to it.
_PILOT_DRAWS = (256, 4096, 8192, 16384, 16384)
_ALL_BUT_EQUAL = 0.95
_GOOD_ENOUGH = 0.8  # ESS as a share of the draws
_EVEN = 0.5  # from here on, `weight_problem` has nothing to say
_LEAST_SHARE = 0.2  # below which a single fit tries other proposals
_HOPELESS = 0.01
_LARGEST_CHUNK = 256
_BLOCK_CHUNKS = 4  # of a single fit's size
_BATCH_MEMBERS = 128
_BATCH_DRAWS = 2**20
_PILOT_BATCH_DRAWS = 2**17
# Chunks are numbered from zero in the run that is kept, and from here on in the pilots.
_FIRST_PILOT_CHUNK = 2**31


class Family(NamedTuple):
    """How members of one kind are sampled."""

    # From arguments of one shape, each one's first scheme, or None where that fails.
    schemes: Callable[[Sequence[Any]], list[Scheme | None]]
    final: ChunkKernel | None = None  # of the draws that are kept, if not the pilots' kernel


class Weighted(NamedTuple):
    """A member's draws, whose weights have passed every check."""

    sample: Sample
    pilot_share: float


class _Pilot(NamedTuple):
    scheme: Scheme
    share: float
    heavy: bool  # whether the weights have a heavy tail


def one_by_one(scheme: Callable[[Any], Scheme], arguments: Sequence[Any]) -> list[Scheme | None]:
    schemes: list[Scheme | None] = [None] * len(arguments)
    for i, each in enumerate(arguments):
        with suppress(*many.FAILURES):
            schemes[i] = scheme(each)
    return schemes


def _chunks(
    kernel: ChunkKernel, size: int, pilot: bool, vectorise: bool, lanes: Any
) -> dict[str, Array]:
    def chunk(key: Array, index: Array, arguments: Any) -> dict[str, Array]:
        values = kernel(fold_in(key, index), arguments, size)
        return {k: v for k, v in values.items() if k == "log_weight" or (k[0] == "_") == pilot}

    return dict(many.each_lane(chunk, vectorise, *lanes))


def _draw(
    schemes: Sequence[Scheme], keys: np.ndarray, draws: int, stage: int | None, run: Run, work: Work
) -> dict[str, np.ndarray]:
    """Arrays (members, ..., draws) from schemes of one shape, in a pilot `stage` or for keeps."""
    kernel, size = schemes[0].kernel, min(schemes[0].size, _LARGEST_CHUNK)
    trees = [(scheme.target, scheme.proposal) for scheme in schemes]
    stacked, wanted = many.stack(trees), _BLOCK_CHUNKS * schemes[0].size // size
    width = many.block_width(trees[0], wanted, run) * len(run.devices)
    # A chunk fills a CPU's vector registers by itself, and stays in the cache only by itself.
    static = kernel, size, stage is not None, not many.on_cpu(run)
    first = 0 if stage is None else _FIRST_PILOT_CHUNK + (stage << 20)
    each = -(-draws // size)
    total = len(schemes) * each
    arrays: dict[str, np.ndarray] = {}
    for start in range(0, total, width):
        many.check(work)
        members, chunks = np.divmod(np.minimum(np.arange(start, start + width), total - 1), each)
        lanes = keys[members], (first + chunks).astype(np.uint32), many.take(stacked, members)
        block, used = many.run_block(_chunks, static, lanes, run), slice(total - start)
        if not arrays:
            per_draw = sum(value[0, ..., :1].nbytes for value in block.values())
            require_memory(total * size, per_draw)
            arrays = {
                name: np.empty((len(schemes), *value.shape[1:-1], each, size), value.dtype)
                for name, value in block.items()
            }
        for name, value in block.items():
            arrays[name][members[used], ..., chunks[used], :] = value[used]
    return {
        name: array.reshape(*array.shape[:-2], -1)[..., :draws] for name, array in arrays.items()
    }


def _shares(log_weights: np.ndarray) -> np.ndarray:
    """Kish's ESS as a share of the draws, for each row; zero if a row cannot be normalised."""
    weights = log_weights - log_weights.max(axis=1, keepdims=True)
    np.exp(weights, out=weights)
    ess = weights.sum(axis=1) ** 2 / np.einsum("md,md->m", weights, weights)
    return np.asarray(np.nan_to_num(ess / log_weights.shape[1]))


def _calibrate(
    schemes: dict[int, Scheme], keys: np.ndarray, run: Run, work: Work
) -> dict[int, _Pilot]:
    """Stages as in `importance.calibrate`, for schemes of one shape. Poor ones are left out."""
    best: dict[int, _Pilot] = {}
    held = _PILOT_BATCH_DRAWS * many.breadth(run) * len(run.devices)
    for stage, draws in enumerate(_PILOT_DRAWS):
        current, schemes = schemes, {}
        for members in many.pieces(list(current), held // draws):
            pilot = _draw([current[i] for i in members], keys[members], draws, stage, run, work)
            shares = _shares(pilot["log_weight"]).tolist()
            for row, (i, share) in enumerate(zip(members, shares, strict=True)):
                scheme, before = current[i], best[i].share if i in best else 0.0
                if stage == 0 and share < _ALL_BUT_EQUAL:
                    schemes[i] = scheme
                    continue
                # A light-tailed proposal can be lucky, so a later one need only come close.
                if share >= 0.8 * before:
                    k = weight_health(pilot["log_weight"][row]).pareto_k if share < _EVEN else 0
                    best[i] = _Pilot(scheme, share, k > PARETO_K_LIMIT)
                stalled = share < 1.1 * before and best[i].share > _EVEN
                hopeless = share == 0 or (stage > 1 and best[i].share < _HOPELESS)
                finished = best[i].share > _GOOD_ENOUGH or stage == len(_PILOT_DRAWS) - 1
                if not (finished or stalled or hopeless) and pilot["_point"].size:
                    points, log_weights = pilot["_point"][row], pilot["_log_weight"][row]
                    with suppress(*many.FAILURES):
                        proposal = scheme.proposal.refit(points, log_weights)
                        schemes[i] = scheme._replace(proposal=proposal)
    return {i: each for i, each in best.items() if each.share > _LEAST_SHARE and not each.heavy}


def _sample(
    final: ChunkKernel | None, first: dict[int, Scheme], keys: np.ndarray, run: Run, work: Work
) -> dict[int, Weighted]:
    calibrated = _calibrate(first, keys, run, work)
    if not calibrated:
        return {}
    schemes = [each._replace(kernel=final or each.kernel) for each, *_ in calibrated.values()]
    values = _draw(schemes, keys[list(calibrated)], run.draws, None, run, work)
    log_weights = values.pop("log_weight")
    shares, finite = _shares(log_weights), np.ones(len(schemes), bool)
    for value in values.values():
        # A draw of no weight may hold anything.
        sound = np.isfinite(value).all(tuple(range(1, value.ndim - 1)))
        finite &= (sound | (log_weights == -np.inf)).all(axis=1)
    values = {name: np.moveaxis(value, -1, 1) for name, value in values.items()}
    results = {}
    for row, (i, (_, share, _)) in enumerate(calibrated.items()):
        if finite[row] and (shares[row] >= _EVEN or weight_problem(log_weights[row]) is None):
            own = {name: value[row] for name, value in values.items()}
            results[i] = Weighted(Sample(own, log_weights[row]), share)
    return results


def sample(members: Sequence[tuple[tuple[Family, Any], Run]], run: Run) -> dict[int, Weighted]:
    """By position, the draws of those ((family, arguments), own run) whose weights are healthy."""

    def batch(positions: list[int], work: Work) -> list[Weighted | None]:
        family = members[positions[0]][0][0]
        schemes = family.schemes([members[i][0][1] for i in positions])
        keys = np.array([members[i][1].key() for i in positions])
        found = [(i, scheme) for i, scheme in enumerate(schemes) if scheme is not None]
        results: dict[int, Weighted] = {}
        # The coordinates that bounds call for depend on the data.
        for group in many.grouped((s.size, many.signature(s.target)) for _, s in found):
            results |= _sample(family.final, dict(found[j] for j in group), keys, run, work)
        return [results.get(i) for i in range(len(positions))]

    groups = many.grouped((family, many.signature(arguments)) for (family, arguments), _ in members)
    most = max(1, min(_BATCH_MEMBERS, _BATCH_DRAWS // run.draws))
    most *= many.breadth(run) * len(run.devices)
    batches = []
    for group in groups:
        batches += many.pieces(group, min(most, -(-len(group) // workers(run.devices))))
    return many.in_batches(batch, batches, run)
