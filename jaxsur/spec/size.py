"""Refuse a model that is too large, before its terms, columns or matrices exist."""

from typing import TYPE_CHECKING

from jaxsur.errors import DataError, ResourceError
from jaxsur.runtime.memory import available_memory

if TYPE_CHECKING:
    from jaxsur.spec.syntax import Tree

MOST_COEFFICIENTS = 46_340  # beyond it, a square matrix has more than 2³¹ elements
MOST_EQUATIONS = 1_000  # if they outnumber the rows
_MOST_PRODUCTS = 2_000_000  # which formulaic multiplies out in about half a minute
_BUILT_AT_ONCE = 1_000  # columns, up to which `check_design` is left to count the rows
FEWER_TERMS = "Lower the power, or name the few columns that interact, as in . + (a + b + c)**2."


def fewer_columns(term: str) -> str:
    """Advice on the term that has the most columns."""
    return (
        f"Leave out {term}, give it fewer levels or, to control for groups, name their column in "
        "absorb= (--absorb) of SUR or SEM."
    )


def check_terms(tree: "Tree", rows: int, where: str) -> None:
    for _, _, products, terms in tree.expansions():
        if problem := _problem(rows, terms, terms):
            raise ResourceError(
                f"{where[:300]}: the formula expands to {terms:,} terms, {problem}. {FEWER_TERMS}"
            )
        if products > _MOST_PRODUCTS:
            raise ResourceError(
                f"{where[:300]}: the formula has more than {_MOST_PRODUCTS:,} products to multiply "
                f"out. {FEWER_TERMS}"
            )


def check_columns(widths: dict[str, int], rows: int, identified: bool) -> None:
    """`widths` counts the columns of each term of one equation."""
    total = sum(widths.values())
    problem = _problem(rows, total, total)
    if problem or (identified and total >= max(rows, _BUILT_AT_ONCE)):
        term = max(widths, key=widths.__getitem__)
        advice = f"The term {term} has {widths[term]:,} of them. {fewer_columns(term)}"
        advice = advice if widths[term] > 1 else FEWER_TERMS
        if problem:
            raise ResourceError(f"the formula has {total:,} columns, {problem}. {advice}")
        raise DataError(f"it has too few rows: {rows:,} for {total:,} coefficients. {advice}")


def check_system(equations: int, rows: int, columns: int, coefficients: int) -> None:
    """`columns` are yet to be made, and `coefficients` will share one dense matrix."""
    if problem := _problem(rows, columns, coefficients):
        raise ResourceError(
            f"The {equations:,} equations have {max(columns, coefficients):,} coefficients, "
            f"{problem}. Fit fewer equations together, or give them fewer terms."
        )


def check_equations(equations: int, rows: int, what: str, remedy: str) -> None:
    if equations > max(MOST_EQUATIONS, rows):
        raise ResourceError(
            f"Each of the {equations:,} {what} would be an equation, and their errors' covariance "
            f"would have {equations * (equations + 1) // 2:,} elements to learn from {rows:,} rows "
            f"each. {remedy}"
        )


def _problem(rows: int, columns: int, coefficients: int) -> str | None:
    """Judged by the least that a model holds at once: its columns and their products, twice."""
    if coefficients > MOST_COEFFICIENTS:
        return f"where at most {MOST_COEFFICIENTS:,} can be fitted"
    needed = 16 * (rows * columns + 2 * coefficients**2)
    if needed > 2**26 and needed > (free := available_memory()):
        return f"which need {needed / 1e9:,.1f} GB of memory or more; {free / 1e9:,.1f} GB are free"
    return None
