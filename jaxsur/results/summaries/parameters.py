"""From a sampler's arrays to named scalar parameters."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxsur.errors import SpecificationError, _suggest
from jaxsur.spec.design import Design

Values = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Block:
    """The named elements of `values[key]`, and labels for its axes after the first.

    An array that is too large to tabulate, such as a path of states, has axes but no names.
    """

    key: str
    axes: Mapping[str, Sequence[object]] = field(default_factory=dict)
    positions: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    aliases: Mapping[str, str] = field(default_factory=dict)

    def read(self, values: Values, name: str) -> np.ndarray:
        """One parameter's draws, possibly as a view."""
        return values[self.key].T[self.positions[name][::-1]]

    def places(self, values: Values) -> np.ndarray:
        """Where `read` finds the parameters in a flattened draw, as in `tally.Frame`."""
        shape = values[self.key].shape[1:]
        numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return np.array([[numbers[position] for position in self.positions.values()]])


class Correlations(Block):
    def read(self, values: Values, name: str) -> np.ndarray:
        covariance = values[self.key]
        i, j = self.positions[name]
        # A draw of zero weight may hold anything; and a product of variances could overflow.
        with np.errstate(all="ignore"):
            return covariance[:, i, j] / np.sqrt(covariance[:, i, i]) / np.sqrt(covariance[:, j, j])

    def places(self, values: Values) -> np.ndarray:
        (i, j), m = np.transpose(list(self.positions.values())), values[self.key].shape[1]
        return np.array([i * m + j, i * m + i, j * m + j])


def scalar_block(key: str) -> Block:
    """An array (draws,), named by its key."""
    return Block(key, positions={key: ()})


def vector_block(key: str, axis: str, names: Sequence[str]) -> Block:
    """An array (draws, len(names))."""
    return Block(key, {axis: names}, {name: (i,) for i, name in enumerate(names)})


def covariance_blocks(
    labels: Sequence[str], key: str = "omega", correlation: str = "corr"
) -> tuple[Block, Block]:
    """`omega[a,b]` for a <= b and `corr[a,b]` for a < b; either order names them."""

    def triangle(kind: type[Block], prefix: str, offset: int) -> Block:
        positions, aliases = {}, {}
        for i, a in enumerate(labels):
            for j, b in enumerate(labels[i + offset :], i + offset):
                positions[f"{prefix}[{a},{b}]"] = (i, j)
                aliases[f"{prefix}[{b},{a}]"] = f"{prefix}[{a},{b}]"
        return kind(key, {"equation": labels, "other_equation": labels}, positions, aliases)

    return triangle(Block, key, 0), triangle(Correlations, correlation, 1)


def system_blocks(design: Design) -> tuple[Block, ...]:
    """The coefficients, covariances and correlations that every system has."""
    coefficients = vector_block("beta", "coefficient", design.coefficient_names)
    return (coefficients, *covariance_blocks(design.labels))


def reported_blocks(reported: Mapping[str, Mapping[str, Sequence[object]]]) -> list[Block]:
    """From each array's labelled axes. Scalars and vectors get names, `key` and `key[label]`."""
    blocks = []
    for key, axes in reported.items():
        positions: dict[str, tuple[int, ...]] = {} if axes else {key: ()}
        if len(axes) == 1 and key != "imputed":  # those have a table of their own
            (labels,) = axes.values()
            positions = {f"{key}[{label}]": (i,) for i, label in enumerate(labels)}
        elif next(iter(axes), None) == "lag":
            for index in np.ndindex(*map(len, axes.values())):
                parts = (str(axis[i]) for axis, i in zip(axes.values(), index, strict=True))
                positions[f"{key}[{','.join(parts)}]"] = index
        blocks.append(Block(key, axes, positions))
    return blocks


class UnknownNameError(SpecificationError, KeyError):
    """Also a KeyError, as a mapping's callers expect."""

    def __str__(self) -> str:
        return str(self.args[0])


class Parameters(Mapping[str, np.ndarray]):
    """Each name's draws, in a new float64 array; only the `kept` ones, if that mask is given."""

    def __init__(
        self, blocks: Sequence[Block], values: Values, kept: np.ndarray | None = None
    ) -> None:
        self._blocks, self._values, self._kept = blocks, values, kept

    @cached_property
    def _owners(self) -> dict[str, Block]:
        owners = {}
        for block in self._blocks:
            for name in block.positions:
                if name in owners:
                    raise SpecificationError(
                        f"Two parameters are called {name!r}. Give the equation another label."
                    )
                owners[name] = block
        return owners

    @cached_property
    def _aliases(self) -> dict[str, str]:
        return {alias: name for block in self._blocks for alias, name in block.aliases.items()}

    def only(self, names: Sequence[str]) -> "Parameters":
        some = Parameters(self._blocks, self._values, self._kept)
        some._owners = {name: self._owners[name] for name in names}
        return some

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._owners:
            if name not in self._aliases:
                hint = _suggest(name, self._owners, "parameters")
                raise UnknownNameError(f"There is no parameter {name!r}. {hint}")
            name = self._aliases[name]
        draws = self._owners[name].read(self._values, name)
        return np.array(draws if self._kept is None else draws[self._kept], np.float64)

    def __contains__(self, name: object) -> bool:
        return name in self._owners or name in self._aliases

    def __iter__(self) -> Iterator[str]:
        return iter(self._owners)

    def __len__(self) -> int:
        return len(self._owners)


def element_name(blocks: Sequence[Block], key: str, index: tuple[int, ...]) -> str:
    """The name of one element of `values[key]`, or failing that its labels or its position."""
    for block in blocks:
        if block.key == key:
            for name, position in block.positions.items():
                if position == index:
                    return name
            if index and len(block.axes) == len(index):
                labels = (str(axis[i]) for axis, i in zip(block.axes.values(), index, strict=True))
                return f"{key}[{','.join(labels)}]"
    return f"{key}{list(index)}" if index else key
