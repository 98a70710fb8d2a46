"""Weighted sums over pairs of sensors, kept in square tiles of the lower triangle.

Below, u and v are the readings of a tile's row and column sensors in their frames, w is the pair's weight,
and g is what fading has left of the batch. Each sum runs over the rounds that the pair shares.

    count                    the number of those rounds, which does not fade
    w, u, v, uv, uu, vv      Σ g·w times 1, u, v, u·v, u² and v²: the estimates

Only the error bars need the rest. The last is made when a batch first adds to it.

    excess                   Σ g²·w·(w − 1)
    squares                  Σ g·w·(u² / mean(u²) − 1)·(v² / mean(v²) − 1), with the means as they then stood
    shared_excess            the part of `excess` that was drawn on the shared coin

Tiles halve the work and the memory, and keep each product in the cache until it has been added. A sensor
paired with itself has its sums in `SensorSums`, and its entry here means nothing.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Arrays, Flags, Floats
from .batch import Run

_SIDE = 256  # part of the stored format of `Moments`
_POWERS = {"u": (1, 0), "v": (0, 1), "uv": (1, 1), "uu": (2, 0), "vv": (0, 2)}
_MIRRORS = {"v": "u", "vv": "uu"}  # a tile on the diagonal reads these as the transposes of others
_FADE_TWICE = ("excess", "shared_excess")


@dataclass(eq=False)
class Tile:
    """The sums for the pairs of some consecutive sensors with some others."""

    rows: slice
    columns: slice
    sums: Arrays

    @property
    def on_diagonal(self) -> bool:
        return self.rows == self.columns

    def __getitem__(self, name: str) -> Floats:
        return self.sums[_MIRRORS[name]].T if self.on_diagonal and name in _MIRRORS else self.sums[name]

    def add(self, run: Run, once: float, twice: float, count: int) -> None:
        """Add a run of rounds with g = `once` and g² = `twice`, and `count` times its shared rounds."""
        rows, columns, (steady, own_weight) = self.rows, self.columns, run.weighting
        shared = None if run.shared_p is None else np.maximum(run.shared_p[rows, None], run.shared_p[columns])
        counts = self._product(run.seen, run.seen, None)
        pair_weight = np.dot(own_weight[rows, None], own_weight[None, columns])  # beats `outer`
        if shared is not None:
            pair_weight *= shared
        # With one p for each sensor, the usual case, Σ w follows from the count.
        weight = counts * pair_weight if steady else self._product(run.powers[0], run.powers[0], shared)
        self._add("count", counts, count)
        self._add("w", weight, once)
        for name, (a, b) in _POWERS.items():
            if name in self.sums:
                self._add(name, self._product(run.powers[a], run.powers[b], shared), once)
        if run.centred_squares is not None:
            self._add("squares", self._product(run.centred_squares, run.centred_squares, shared), once)
            pair_weight -= 1
            excess = np.multiply(pair_weight, weight, out=pair_weight)
            self._add("excess", excess, twice)
            if run.shared_p is not None:
                regular = (run.shared_p < 1) | (own_weight == 1)
                excess = excess if regular.all() else excess * (regular[rows, None] & regular[columns])
                self._add("shared_excess", excess, twice)

    def _product(self, left: NDArray[Any], right: NDArray[Any], factor: Floats | None) -> NDArray[Any]:
        product: NDArray[Any] = left[:, self.rows].T @ right[:, self.columns]
        return product if factor is None else np.multiply(product, factor, out=product)

    def _add(self, name: str, terms: NDArray[Any], factor: float) -> None:
        if name not in self.sums:
            self.sums[name] = np.zeros(terms.shape)
        self.sums[name] += terms if factor == 1 else np.multiply(terms, factor, dtype=np.float64)

    def reframe(self, ratio: Floats, step: Floats) -> None:
        """Put ratio·y − step in place of y, for both sensors."""
        rows, columns = (self.rows, None), self.columns
        if (ratio != 1).any():
            for name, (a, b) in _POWERS.items():
                if name in self.sums:
                    self.sums[name] *= ratio[rows] ** a
                    self.sums[name] *= ratio[columns] ** b
        if step.any():
            u, v = self["u"] - step[rows] * self["w"], self["v"] - step[columns] * self["w"]
            self.sums["uv"] -= step[rows] * self["v"] + step[columns] * u
            self.sums["uu"] -= step[rows] * (self["u"] + u)
            if not self.on_diagonal:
                self.sums["vv"] -= step[columns] * (self["v"] + v)
                self.sums["v"] = v
            self.sums["u"] = u

    def fade(self, factor: float) -> None:
        for name, sums in self.sums.items():
            if name != "count":
                sums *= factor**2 if name in _FADE_TWICE else factor

    def forget(self, sensors: Flags) -> None:
        for sums in self.sums.values():
            sums[sensors[self.rows]] = sums[:, sensors[self.columns]] = 0


def lower_triangle(n: int, *, centred: bool, error_bars: bool) -> list[Tile]:
    """Return empty tiles for n sensors, row by row, each row from the diagonal leftwards."""
    names = ["w", "uv", "uu", "vv"] + ["u", "v"] * (not centred) + ["excess", "squares"] * error_bars
    spans, tiles = [slice(start, min(start + _SIDE, n)) for start in range(0, n, _SIDE)], []
    for index, rows in enumerate(spans):
        for columns in spans[index::-1]:
            shape = rows.stop - rows.start, columns.stop - columns.start
            sums: Arrays = {
                name: np.zeros(shape) for name in names if rows != columns or name not in _MIRRORS
            }
            tiles.append(Tile(rows, columns, sums | {"count": np.zeros(shape, dtype=np.float32)}))
    return tiles
