"""What a fit under the hierarchical prior says about pooling."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxsur.errors import SamplingWarning, SpecificationError, _warn
from jaxsur.priors._hierarchical import Hierarchical, Stages
from jaxsur.results.draws import Draws
from jaxsur.results.summaries.statistics import moments, tabulate
from jaxsur.spec.arguments import real

_LARGEST_RELATIVE_ERROR = 0.25
_COVARIANCE_STREAM = 2


class Pooling(Draws):
    def pooling_odds(self, epsilon: float | Iterable[float]) -> pd.DataFrame:
        """The posterior odds of τ² ≤ ε over its prior odds: Chib and Greenberg's (1995) (6).

        By ε: the `prior` and `posterior` probabilities, the `odds_ratio` and its `mcse`. Each draw
        gives the exact probability given β and β0, so no draw of τ² need fall on either side.
        """
        from scipy.special import gammainc, gammaincc

        prior = self._hierarchical("pooling_odds")
        if prior.B0_df is not None:
            raise SpecificationError("pooling_odds needs a prior with τ²; leave out B0_df.")
        if self._model._posterior.constraints is not None:
            raise SpecificationError(
                "Restrictions change the prior odds of τ², so pooling_odds is not available. "
                "Fit without them, or take fit.derive(lambda p: p['tau2'] <= epsilon)."
            )
        several = np.iterable(epsilon) and not isinstance(epsilon, str)
        limits = [real("epsilon", each, above=0) for each in (epsilon if several else [epsilon])]  # type: ignore[union-attr]
        if not limits:
            raise SpecificationError("Give at least one epsilon.")
        stages, (df, scale) = self._stages(prior), prior._tau2
        beta, beta0 = (self._with_weight(self._sample.values[key]) for key in ("beta", "beta0"))
        apart = beta[:, stages.pooled] - beta0 @ stages.a0.T
        white = apart @ np.linalg.inv(np.linalg.cholesky(stages.b0)).T
        shape, rates = (df + len(stages.b0)) / 2, (scale + np.einsum("dk,dk->d", white, white)) / 2

        rows = []
        for limit in limits:
            # Each side is summed by itself, since one minus the other would lose a small one.
            sides = {
                "below": gammaincc(shape, rates / limit),
                "above": gammainc(shape, rates / limit),
            }
            table = tabulate(moments, sides, self._layout)
            below, above = table["mean"].to_numpy()
            before = gammaincc(df / 2, scale / 2 / limit), gammainc(df / 2, scale / 2 / limit)
            with np.errstate(all="ignore"):
                ratio = below / above * before[1] / before[0]
                relative = table["mcse"].iloc[int(above < below)] / (below * above)
            if not (relative < _LARGEST_RELATIVE_ERROR and 0 < ratio < np.inf):
                _warn(
                    f"Almost no draw says anything about τ² {'>' if above < below else '≤'} "
                    f"{limit:g}, so that odds ratio and its error are unreliable. Choose an "
                    "epsilon nearer the posterior of tau2, or ask for more draws.",
                    SamplingWarning,
                )
            rows.append((before[0], below, ratio, float(ratio) * float(relative)))
        columns = ["prior", "posterior", "odds_ratio", "mcse"]
        return pd.DataFrame(rows, pd.Index(limits, name="epsilon"), columns)

    def stage_covariances(self) -> dict[str, np.ndarray]:
        """Draws (draws, k, k) of "B0" and (draws, q, q) of "B1", to go with `draws`.

        Only those with an inverse Wishart prior are given. The samplers integrate them out.
        """
        from scipy.stats import wishart

        prior = self._hierarchical("stage_covariances")
        stages, draws = self._stages(prior), self.draws
        mu = draws.get("mu", stages.mu0)
        apart = draws["beta"][:, stages.pooled] - draws["beta0"] @ stages.a0.T
        rng = np.random.default_rng([_COVARIANCE_STREAM, int(self.seed) % 2**128])
        result = {}
        for name, df, scale, u in (
            ("B0", prior.B0_df, stages.b0, apart),
            ("B1", prior.B1_df, stages.b1, draws["beta0"] - mu @ stages.a1.T),
        ):
            if df is not None:
                root = np.linalg.cholesky(scale + u[:, :, None] * u[:, None])
                standard = wishart.rvs(df + 1, np.eye(len(scale)), len(u), rng).reshape(root.shape)
                result[name] = root @ np.linalg.solve(standard, root.swapaxes(1, 2))
        if not result:
            raise SpecificationError("Neither B0 nor B1 is random; give the prior B0_df or B1_df.")
        return result

    def _hierarchical(self, name: str) -> Hierarchical:
        prior = None if self._model is None else self._model._prior
        if not isinstance(prior, Hierarchical):
            raise SpecificationError(f"{name} needs a model with prior=priors.Hierarchical(...).")
        return prior

    def _stages(self, prior: Hierarchical) -> Stages:
        model: Any = self._model
        return prior._stages(self._design, model._data)
