"""Marginal posterior densities, with the prior's."""

from typing import Any

import numpy as np

from jaxsur.errors import SpecificationError
from jaxsur.results.plots import canvas
from jaxsur.results.plots.canvas import BLUE, GREY, RED, SMALL, Sheet
from jaxsur.results.plots.estimates import coefficients, remarks
from jaxsur.results.plots.priors import smooth

_FEWEST = 50  # draws of a coefficient that is seldom included, for a curve


def densities(
    fit: Any,
    sheet: Sheet,
    parameters: Any,
    prior: bool,
    simulate: bool = True,
    limit: int = canvas.PANELS,
) -> None:
    names = sheet.parameters(fit, parameters, coefficients(fit, sheet, limit), limit)
    inclusion, shared = fit._inclusion, fit._shared if parameters is None else {}
    curves = fit._prior_curves(fit, simulate) if prior else None
    # Equations of one length get a row each.
    sizes = {len(terms) for terms in fit._design.terms}
    panels = sheet.grid("Posterior densities", len(names), 4 if sizes == {4} else 3, 1.6)
    missing: dict[str, list[str]] = {}
    for axes, name in zip(panels, names, strict=True):
        canvas.name_panel(axes, label := shared.get(name, name))
        grid = _posterior(fit, axes, name, inclusion.get(name, 1))
        axes.set_yticks([])
        axes.spines["left"].set_visible(False)
        axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
        if curves is not None and grid is not None:
            curve = curves.curve(name, grid)
            if isinstance(curve, str):
                missing.setdefault(curve, []).append(label)
            else:
                axes.plot(grid, curve, "--", color=RED, gid="prior", zorder=3)
                top = axes.get_ylim()[1]
                axes.set_ylim(0, np.clip(1.1 * curve.max(), top, 1.5 * top))
    drawn = {line.get_gid() for axes in sheet.figure.axes for line in axes.lines}
    notes = []
    if "prior" in drawn:
        notes.append("The dashed line is the prior, on the same scale: a vague one hugs the axis.")
    for reason, lacking in missing.items():
        more = f" and {len(lacking) - 1} more" * (len(lacking) > 1)
        which = f" for {lacking[0]}{more}" * ("prior" in drawn or len(missing) > 1)
        notes.append(f"The prior is not drawn{which}: {reason}.")
    if "mass" in drawn:
        notes.append(
            "A black stem is the probability of exactly zero, the panel's height being one; the "
            "area under the curve is the rest."
        )
    if "prior" in drawn and inclusion:
        notes.append("The prior's own probability of zero is not drawn.")
    sheet.notes[:0] = notes + ([] if "mass" in drawn else remarks(fit, names))


def _posterior(fit: Any, axes: Any, name: str, share: float) -> np.ndarray | None:
    """Draw a marginal that is nonzero with probability `share`; return its density's grid."""
    draws = fit._parameters[name]
    if share < 1:
        draws = draws[draws != 0]
        style = {"color": "black", "transform": axes.get_xaxis_transform(), "clip_on": False}
        axes.plot([0, 0], [0, 1 - share], marker="o", markevery=[1], ms=4, gid="mass", **style)
        canvas.name_panel(axes, name, f"P(zero) = {1 - share:.3g}")
        if len(draws) < _FEWEST:
            axes.set_xticks([0])
            return None
    try:
        density = fit.density(name)["density"] if share == 1 else share * smooth(fit, draws)
    except SpecificationError:
        fixed = np.ptp(draws) <= 1e-9 * np.abs(draws).max()
        text = f"every draw is {draws[0]:.6g}" if fixed else "too few distinct draws"
        axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", size=SMALL, color=GREY)
        axes.set_xticks([])
        return None
    grid = density.index.to_numpy()
    axes.plot(grid, density.to_numpy(), color=BLUE, gid="posterior")
    axes.fill_between(grid, density.to_numpy(), color=BLUE, alpha=0.18, linewidth=0)
    if share == 1:
        canvas.zero_line(axes, "x")
    return np.asarray(grid)
