"""What every model shows of itself."""

from jaxsur.priors import Prior
from jaxsur.results.draws import describe_size
from jaxsur.spec.design import Design

_MOST_TERMS = 12  # that a printed equation shows


class Model:
    """A model is checked when it is built and never changes afterwards."""

    _design: Design
    _prior: Prior

    @property
    def prior(self) -> Prior:
        return self._prior

    @property
    def labels(self) -> tuple[str, ...]:
        """The equations' labels, in order."""
        return self._design.labels

    @property
    def coefficient_names(self) -> tuple[str, ...]:
        return self._design.coefficient_names

    def _assumptions(self) -> list[tuple[str, str]]:
        """What a printed model or fit says besides its prior."""
        if self._design.weights is None:
            return []
        return [("Weights", "a row's covariance is Ω over its weight")]

    def __repr__(self) -> str:
        design = self._design
        lines = [f"{type(self).__name__}: {describe_size(design)}"]
        for label, response, terms in zip(
            design.labels, design.responses, design.terms, strict=True
        ):
            if len(terms) > _MOST_TERMS:
                terms = (*terms[: _MOST_TERMS - 2], f"{len(terms) - _MOST_TERMS + 2:,} more")
            lines.append(f"  {label}: {response} ~ {' + '.join(terms) or '0'}")
        notes = [("Prior", self._prior._describe()), *self._assumptions()]
        return "\n".join(lines + [f"{name}: {text}" for name, text in notes])
