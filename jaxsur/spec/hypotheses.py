"""Joint linear statements about coefficients, from their text to Rβ = r."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.spec.expressions import Linear, linear_form, parse_expression
from jaxsur.spec.restrictions import Restriction, independent, parse_restrictions


class Hypothesis(NamedTuple):
    """matrix · β = values, in rows that are linearly independent."""

    matrix: np.ndarray  # (q, K)
    values: np.ndarray  # (q,)
    description: str


def parse_hypothesis(
    texts: Iterable[str] | str, names: Sequence[str], given: Sequence[str] = ()
) -> Hypothesis:
    """Equalities such as "a[x] = b[x] = 0", or "x = 0" for each equation that has the term x.

    Rows that follow from earlier ones, or from a model's restrictions `given`, are left out.
    """
    if isinstance(texts, dict) or not isinstance(texts, Iterable):
        raise SpecificationError(
            f"A statement to test is a string or a list of strings, such as 'a[x] = b[x]', "
            f"not {texts!r}."
        )
    texts = [texts] if isinstance(texts, str) else list(texts)
    if not texts:
        raise SpecificationError("There is nothing to test. Give a statement such as 'a[x] = 0'.")
    stated = [row for text in texts for row in _equalities(text, names)]
    description = "; ".join(" ".join(text.split()) for text in texts)
    if not independent(stated):
        raise SpecificationError(
            f"The statement {description!r} holds whatever the coefficients are. Correct it."
        )
    imposed = [each for each in parse_restrictions(given, names) if each.equality]
    try:
        needed = [k - len(imposed) for k in independent(imposed + stated) if k >= len(imposed)]
    except SpecificationError:
        raise SpecificationError(
            f"The statement {description!r} contradicts the model's restrictions, so it cannot "
            "hold. Test it in the model without them."
        ) from None
    if not needed:
        raise SpecificationError(
            f"The model's restrictions already impose {description!r}. Test it in the model "
            "without them."
        )
    rows = np.array([stated[k].weights for k in needed])
    return Hypothesis(rows[:, :-1], 0 - rows[:, -1], description)


def as_restrictions(hypothesis: Hypothesis, names: Sequence[str]) -> list[str]:
    """Each row as the text of a restriction, to the last digit."""
    return [
        " + ".join(f"{float(row[k])!r} * {names[k]}" for k in np.flatnonzero(row).tolist())
        + f" = {float(value)!r}"
        for row, value in zip(hypothesis.matrix, hypothesis.values, strict=True)
    ]


def _equalities(text: str, names: Sequence[str]) -> Iterator[Restriction]:
    # For each equation, its coefficients' names by their terms.
    equations: dict[str, dict[str, str]] = {}
    for name in names:
        label, _, term = name.partition("[")
        equations.setdefault(label, {})[term[:-1]] = name
    terms = dict.fromkeys(term for own in equations.values() for term in own)
    bare = [term for term in terms if term and term not in names and not _enclosed(term, text)]
    expression = parse_expression(text, [*names, *bare], f"The statement {text!r}", "coefficients")
    links = expression.comparisons(expression.tree)
    if any(relation != "=" for _, relation, _ in links):
        raise expression.error(
            "is an inequality, and a test is of equalities. Use fit.probability for it."
        )
    sides = [linear_form(expression, node) for node in [links[0][0], *(link[2] for link in links)]]
    if any(set(left | right) == {None} for left, right in pairwise(sides)):
        raise expression.error("compares two numbers. Name a coefficient.")
    positions: dict[str | None, int] = {name: k for k, name in enumerate([*names, None])}
    unplaced = [side for side in sides if side.keys() - positions]
    chains = [sides] if not unplaced else []
    for own in equations.values() if unplaced else ():
        # A side with a term that this equation lacks drops out of its chain.
        present = [side for side in sides if side.keys() - positions <= own.keys()]
        if len(present) > 1:
            chains.append([_in_equation(side, own) for side in present])
            unplaced = [side for side in unplaced if side not in present]
    if unplaced:
        raise expression.error(
            "joins terms that no equation has together. Name each coefficient with its "
            f"equation, as in {names[-1]!r}."
        )
    for chain in chains:
        for left, right in pairwise(chain):
            weights = np.zeros(len(positions))
            for key, weight in (left - right).items():
                weights[positions[key]] = weight
            yield Restriction(text, weights, True)


def _enclosed(term: str, text: object) -> bool:
    """Whether the text has the term only in brackets, where it belongs to a name, known or not."""
    squeezed, pattern = "".join(str(text).split()), re.escape("".join(term.split()))
    return bool(re.search(pattern, squeezed)) and not re.search(rf"(?<!\[){pattern}", squeezed)


def _in_equation(side: Linear, own: dict[str, str]) -> Linear:
    parts = (Linear({own.get(key, key) if key else None: weight}) for key, weight in side.items())
    return sum(parts, Linear())
