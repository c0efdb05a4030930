"""Which draws of a vector autoregression identify its shocks, with what impact and weight."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsur._words import counted
from jaxsur.errors import SamplingError, SpecificationError
from jaxsur.results.families import identification
from jaxsur.results.families.autoregressive import Autoregressive
from jaxsur.results.families.effects import dominant_root
from jaxsur.results.families.identification import Rotations
from jaxsur.results.summaries.parameters import Values
from jaxsur.runtime import weights
from jaxsur.runtime.health import PARETO_K_LIMIT, weight_health, weight_problem
from jaxsur.runtime.threads import serial_blas
from jaxsur.samplers.rotations import DRAWS, ROTATIONS
from jaxsur.spec.arguments import flag, whole
from jaxsur.spec.autoregression import names, positions_of
from jaxsur.spec.signs import LONG_RUN, Shock, most_zeros_first, parse_shocks

_PILOT_STREAM, _STREAM = 41, 42  # apart from whatever else the seed drives
_HITS, _MOST_ROTATIONS = 16, 4096  # for each draw by default: accepted on average, and tried
_FEW_ACCEPTED = 1e-3
_NEAR_ONE, _TOO_OFTEN = 0.99, 0.05  # a root's modulus, and its probability


class Identified:
    """The shocks' `names`, and their `impact` (draws, m, shocks) in the draws that are `kept`.

    `kept` is a mask of the fit's draws that have weight, and `log_factors` multiply those weights.
    """

    def __init__(
        self,
        fit: Autoregressive,
        draws: int,
        order: Any,
        long_run: Any,
        signs: Any,
        zeros: Any,
        horizon: Any,
        rotations: Any,
        seed: Any,
    ) -> None:
        self._fit, self._labels = fit, fit._design.labels
        self._log_weights = fit._with_weight(fit.log_weights)
        self._positions = fit._with_weight(np.arange(len(fit.log_weights)))
        self.notes: list[str] = []
        self.cautions: list[str] = []
        self.shocks: list[Shock] = []
        self.accepted: float | None = None
        self.log_factors: np.ndarray | None = None
        long_run, seed = flag("long_run", long_run), fit.seed if seed is None else seed
        seed = whole("seed", seed, 0)
        self.kept = self._thinned(draws)
        if not self.kept.all():
            self.notes.append(f"Using {draws:,} of {len(self.kept):,} draws; `draws` sets that.")
        if signs is None and zeros is None:
            if horizon is not None or rotations is not None:
                raise SpecificationError("horizon and rotations belong to signs. Pass those.")
            self._by_order(self._order(order), long_run)
        elif order is not None or long_run:
            raise SpecificationError(
                "order and long_run identify every shock by themselves, so they do not go with "
                "signs or zeros. Leave them out; a zero in the long run is written "
                "zeros={'demand': {'output': 'long-run'}}."
            )
        else:
            self.shocks = parse_shocks(signs, zeros, horizon, self._labels)
            rotations = None if rotations is None else whole("rotations", rotations, 1)
            self._by_signs(rotations, seed)

    def _thinned(self, draws: int) -> np.ndarray:
        """The first of independent draws, which keeps Sobol points even; or some along chains."""
        count = len(self._positions)
        if self._fit._sample.chains is None or draws >= count:
            return np.arange(count) < draws
        return np.isin(np.arange(count), np.arange(draws) * count // draws)

    def _order(self, given: Any) -> list[int]:
        labels, design = self._labels, self._fit._design
        block = positions_of("block_exogenous", self._fit._model._block, design)
        if given is None:
            return block + [i for i in range(len(labels)) if i not in block]
        if isinstance(given, set | frozenset):
            raise SpecificationError("order is a set, which has no order. Give a list.")
        listed = names("order", given)
        if len(positions_of("order", listed, design)) != len(labels) or len(listed) != len(labels):
            raise SpecificationError(
                f"order must name each variable once, as in {list(labels)}, not {list(listed)}."
            )
        order = [labels.index(name) for name in listed]
        if sorted(order[: len(block)]) != block:
            self.cautions.append(
                "The exogenous block does not come first in `order`, so other variables' shocks "
                "move it. Put it first, or leave `order` out."
            )
        return order

    def _by_order(self, order: list[int], long_run: bool) -> None:
        def impact(values: Values) -> np.ndarray:
            slopes, omega = dynamics(self._fit, values)
            if long_run:
                return identification.long_run_recursive(slopes, omega, order)
            return identification.recursive(omega, order)

        listed = ", ".join(self._labels[i] for i in order)
        when = "in the long run" if long_run else "on impact"
        self.notes.insert(0, f"In the order {listed}, no shock moves an earlier variable {when}.")
        if long_run:
            self._keep_stable()
        self.names, self.impact = self._labels, self._fit._by_draw(impact, kept=self.kept)

    def _keep_stable(self) -> None:
        """An explosive draw has no long run."""
        fit = self._fit
        roots = fit._by_draw(
            lambda values: dominant_root(fit._lags(), fit._coefficients(values).mT),
            fit._model._lags,
            self.kept,
        )
        shares, moduli = weights.normalised(self._log_weights[self.kept]), np.abs(roots)
        remedy = "Take differences of series that trend, and use `cumulative` for their levels."
        if not (stable := moduli < 1).any():
            raise SamplingError(f"No draw is stable, so there is no long run. {remedy}")
        self.kept[self.kept] = stable
        if not stable.all():
            self.notes.append(f"Given stability, whose probability is {shares @ stable:.3f}.")
        if (near := shares @ (moduli > _NEAR_ONE)) > _TOO_OFTEN:
            self.cautions.append(
                f"A root's modulus exceeds {_NEAR_ONE} with probability {near:.2f}, so long-run "
                "restrictions are unreliable: explosive draws are left out, and near a unit root "
                f"the long-run effects grow without bound. {remedy}"
            )

    def _by_signs(self, rotations: int | None, seed: int) -> None:
        """Every draw tries as many rotations, keeps one, and is weighted by how many it accepts.

        Trying until one is accepted would favour the draws that the signs speak against.
        """
        self.names = tuple(shock.name for shock in self.shocks)
        self.notes[:0] = [shock.describe(self._labels) for shock in self.shocks]
        if any(LONG_RUN in shock.steps for shock in self.shocks):
            self._keep_stable()
        positions, fit = self._positions[self.kept], self._fit
        # The volume element depends on units, so each series is measured in its errors' usual sd.
        variances = fit._sample.values["omega"].diagonal(0, 1, 2)[self._positions]
        scales = np.exp(weights.normalised(self._log_weights) @ np.log(variances) / 2)
        if rotations is None:
            pilot = self._search(positions[:DRAWS], scales, (_PILOT_STREAM, seed), ROTATIONS)[0]
            rounds = int(np.ceil(_HITS / max(pilot.mean(), 1e-9)))
            rotations = min(rounds * ROTATIONS, _MOST_ROTATIONS)
        parts = [
            self._search(positions[start : start + DRAWS], scales, (_STREAM, seed), rotations)
            for start in range(0, len(positions), DRAWS)
        ]
        counts, impact, volumes = map(np.concatenate, zip(*parts, strict=True))
        tried = f"{counted(rotations, 'rotation')} for each of {counted(len(counts), 'draw')}"
        if not counts.any():
            raise SamplingError(
                f"None of {tried} obeys the signs, so they contradict each other or the data. Drop "
                "some, shorten the horizon, or raise `rotations`."
            )
        self.accepted = float(weights.normalised(self._log_weights[self.kept]) @ counts / rotations)
        self.notes.append(f"Accepted {100 * self.accepted:.3g}% of {tried}.")
        self.kept[self.kept] = counts > 0
        factors = np.log(counts[counts > 0]) + volumes
        usable = weights.normalised(self._log_weights[self.kept] + factors) > 0
        self.kept[self.kept] = usable
        self.impact, self.log_factors = impact[usable], factors[usable]
        self._check_weights(self.accepted, self._log_weights[self.kept] + self.log_factors)

    def _search(
        self, positions: np.ndarray, scales: np.ndarray, seed: Sequence[int], rotations: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The numbers accepted and, where there are any, an impact and its log volume element."""
        values, ranked = self._fit._sample.values, most_zeros_first(self.shocks)
        slopes, omega = dynamics(self._fit, {k: values[k][positions] for k in ("beta", "omega")})
        slopes = slopes * (np.tile(scales, self._fit._model._lags) / scales[:, None])
        with serial_blas():
            root = np.linalg.cholesky(omega / scales / scales[:, None])
            counts, columns = Rotations(ranked, slopes, root).search(seed, positions, rotations)
            found = counts > 0
            root, columns, volumes = root[found], columns[found], np.zeros(found.sum())
            if ranked[0].zeros and found.any():
                volumes = Rotations(ranked, slopes[found], root).log_weights(columns)
            impact = scales[:, None] * (root @ columns)
        return counts, impact[..., [ranked.index(shock) for shock in self.shocks]], volumes

    def _check_weights(self, accepted: float, log_weights: np.ndarray) -> None:
        health = weight_health(log_weights)
        if accepted < _FEW_ACCEPTED:
            self.cautions.append(
                f"Few rotations obey the signs ({100 * accepted:.2g}%), which leaves an effective "
                f"sample size of {health.ess:,.0f}. The signs are many, or the data speak against "
                "them. Drop some, shorten the horizon, or raise `rotations`."
            )
        elif health.ess < 100 or weight_problem(log_weights, health):
            uneven = health.pareto_k > PARETO_K_LIMIT or health.ess < len(log_weights) / 2
            self.cautions.append(
                f"The draws that obey the signs are too few{' or too uneven in weight' * uneven} "
                f"to rely on (effective sample size {health.ess:,.0f}). Use more draws, raise "
                "`rotations`, or drop some restrictions."
            )


def dynamics(fit: Autoregressive, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """[A_1 ... A_p] (draws, m, m lags) and Ω, in float64."""
    slopes = fit._lag_matrices(values).swapaxes(1, 2)
    return slopes.reshape(*slopes.shape[:2], -1).astype(float, copy=False), values["omega"].astype(
        float
    )
