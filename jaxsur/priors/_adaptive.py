"""The prior that learns from the data how much they can say."""

from dataclasses import dataclass

from jaxsur.posterior.standardise import Standardised
from jaxsur.priors import _invariant
from jaxsur.priors._base import Prior, Resolved
from jaxsur.priors._default import Weak
from jaxsur.spec.design import Design
from jaxsur.spec.structure import Structure


@dataclass(frozen=True)
class Adaptive(Prior):
    """A proper prior, scaled to the data, that learns what `Weak` fixes. It is `SEM`'s default.

    In a `SEM` it learns the instruments' strength, and is stated on the reduced form. Controls
    that do nothing, and the choice of an equation's left-hand side, leave the posterior as it was.

    >>> jaxsur.SEM("consump ~ income + [price ~ farmPrice + trend]", data).prior
    Adaptive()
    """

    _relies_on_data = True

    def _resolve(self, design: Design, data: Standardised) -> Resolved:
        return Weak()._resolve(design, data)

    def _resolve_system(self, structure: Structure, design: Design, data: Standardised) -> Resolved:
        return _invariant.resolve(structure, data)

    def _describe(self) -> str:
        return "Adaptive (proper, scaled to the data)"
