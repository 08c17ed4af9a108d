"""Regressed numbers given what their rows show, with all rows of one pattern taken at once.

A row's *pattern* says which of its numbers are points, intervals and holes. Rows of one pattern
share a factor of each atom, and patterns with the same counts share each array operation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from itf_numpyro._numerics.special import LOG_ROOT_TWO_PI
from itf_numpyro._process import without_blas_threads
from itf_numpyro._threads import cached_property
from itf_numpyro.queries.conditioning.numbers import normals
from itf_numpyro.queries.conditioning.numbers.cells import SLIVER, unknown
from itf_numpyro.queries.conditioning.numbers.regressed import Holes, Numbers

# The kinds of cell, in the order in which they are conditioned on.
POINT, BLURRED, INTERVAL, HOLE = range(4)
# An interval's width, over its coordinate's least spread. Below the first it counts as a point,
# which moves its log density by about width² / 24. Below the second it counts as a point with
# normal noise of its own variance, which moves that by about (width × standard score)⁴ / 2880.
_FINE, _COARSE = 0.1, 1.2
_LOOSE = 0.9  # the share of a column from which a range, such as its scale's, hardly cuts it
_FEW = 12  # coordinates, up to which covariances are always quicker than precisions
_MOST_ROWS = 64  # that share a factor
_DENSITIES, _ENTRIES = 2**16, 2**21  # in one block: about what the caches hold


class _Block(NamedTuple):
    """Batches of rows that share a pattern and a state. A *normal* is a batch under one atom."""

    rows: np.ndarray  # (rows of a batch, batches)
    pattern: np.ndarray  # (batches,)
    sizes: np.ndarray  # (batches,): how many atoms each has
    atom: np.ndarray  # (normals,)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From batches on the last axis to normals."""
        return values.repeat(self.sizes, -1)


class GivenCells:
    """Rows of numbers, each in a state and with an offset of its own, under that state's atoms."""

    def __init__(
        self,
        numbers: Numbers,
        cells: np.ndarray,
        source: np.ndarray,
        state: np.ndarray,
        offsets: np.ndarray,
        with_holes: bool,
    ) -> None:
        """:param source: each row's place in `cells`.
        :param with_holes: whether `holes` is to list any.
        """
        self.numbers, self.source, self.state, self.offsets = numbers, source, state, offsets
        dtype, wanted = numbers.dtype, unknown(cells) & with_holes
        kinds, widths = kinds_of(numbers, cells), np.nan_to_num(np.abs(cells[..., 1]))
        #: Per cell: an interval's low end, the middle of what counts as a point, or else zero.
        self._values = np.nan_to_num(cells[..., 0] + (kinds < INTERVAL) * widths / 2).astype(dtype)
        self._widths = widths.astype(offsets.dtype)
        cutting = (cells[..., 1] < 0) & (
            ndtr(cells[..., 0] + widths) - ndtr(cells[..., 0]) < _LOOSE
        )
        keys = np.stack([kinds, wanted, (kinds == BLURRED) * widths**2 / 12, cutting], 1)
        first, pattern = distinct(keys)
        patterns, self._pattern = keys[first], pattern[source]
        self._kinds, self._wanted, self._noise, self._cutting = patterns.swapaxes(0, 1).astype(
            dtype
        )
        #: (patterns, coordinates): the coordinates by kind, and with the wanted ones first.
        self._order = self._kinds.argsort(1, kind="stable")
        self._wanted_first = (-self._wanted).argsort(1, kind="stable")

        #: (rows, clusters). It is 0 for an empty row, and −inf in an unused slot.
        self.log_densities = np.where(numbers.live, 0, -np.inf).astype(offsets.dtype).take(state, 0)
        row, axis = np.nonzero(wanted[source])
        self.holes = Holes(
            row, axis, *np.zeros((2, len(row), numbers.live.shape[1]), offsets.dtype)
        )
        self._first_hole = np.searchsorted(row, np.arange(len(source)))
        with without_blas_threads():
            for counts, block in self._blocks():
                self._fill(block, *counts)

    @cached_property
    def _counts(self) -> np.ndarray:
        """(patterns, 4): how many points go through the precision, and how many of the other
        points, intervals and wanted holes there are.

        A covariance costs the cube of the number of points, and a precision that of the rest.
        """
        points, blurred, intervals, holes = ((self._kinds == x).sum(1) for x in range(4))
        size, ranges = self.numbers.size, (self._wanted * (self._kinds != HOLE)).any(1)
        quick = np.where((size > _FEW) & (3 * points >= 2 * size) & ~ranges, points, 0)
        wanted = np.where(quick > 0, holes, self._wanted.sum(1).astype(int))
        return np.stack([quick, points - quick + blurred, intervals, wanted], 1)

    def _blocks(self) -> Iterator[tuple[list[int], _Block]]:
        """Blocks of batches that are alike in their counts and in their number of rows."""
        first_atom = self.numbers.first_atom
        keys = self._pattern * len(first_atom) + self.state
        order, places = keys.argsort(kind="stable"), np.arange(len(keys))
        opened = np.maximum.accumulate(places * (np.diff(keys[order], prepend=-1) != 0))
        starts = np.flatnonzero((places - opened) % _MOST_ROWS == 0)
        pattern, state = self._pattern[order[starts]], self.state[order[starts]]
        shapes, shape = np.unique(self._counts, axis=0, return_inverse=True)
        alike = shape.ravel()[pattern] * (_MOST_ROWS + 1) + np.diff(starts, append=len(keys))
        for batches in split_by(alike):
            which, depth = divmod(int(alike[batches[0]]), _MOST_ROWS + 1)
            if not any(counts := shapes[which].tolist()):
                continue
            size = max(1, sum(counts[1:]))
            most = 1 + min(_DENSITIES // depth, _ENTRIES // (size * max(size, depth)))
            filled = np.diff(first_atom)[state[batches]].cumsum() // most
            for own in np.split(batches, np.flatnonzero(np.diff(filled)) + 1):
                sizes = np.diff(first_atom)[state[own]]
                atom = (first_atom[state[own] + 1] - sizes.cumsum()).repeat(sizes)
                rows = order[starts[own] + np.arange(depth)[:, None]]
                yield counts, _Block(rows, pattern[own], sizes, atom + np.arange(len(atom)))

    def _fill(self, block: _Block, quick: int, points: int, intervals: int, wanted: int) -> None:
        numbers, seen = self.numbers, points + intervals
        last = self._order[:, quick + seen :] if quick else self._wanted_first
        axes = np.r_[
            self._order[block.pattern, quick : quick + seen].T, last[block.pattern, :wanted].T
        ]
        cells = self.source[block.rows] * numbers.size + axes[:, None]
        values = self._values.take(cells)
        values[seen:] = 0  # so that a hole's error is its mean, negated
        errors = block.spread(values - self.offsets.take(block.rows * numbers.size + axes[:, None]))
        slots = block.spread(block.rows * numbers.live.shape[1]) + numbers.labels[block.atom]
        logs, centres, covariance, variances = (
            self._by_precision(block, axes, slots)
            if quick
            else self._by_covariance(block, axes, seen)
        )
        errors -= centres
        more, errors, variances = normals.condition(
            covariance[:seen],
            variances,
            errors,
            block.spread(self._noise[block.pattern, axes[:points]]),
            block.spread(self._widths.take(cells[points:seen])),
            block.spread(self._cutting[block.pattern, axes[points:seen]] > 0),
        )
        self.log_densities.ravel()[slots] = np.maximum(logs + more, -1e30)
        if wanted and len(self.holes.row):
            width = numbers.live.shape[1]
            first = block.spread(self._first_hole[block.rows] * width) + numbers.labels[block.atom]
            for place in range(wanted):
                self.holes.means.ravel()[first] = -errors[place]
                self.holes.scales.ravel()[first] = np.sqrt(variances[place])
                first += width

    def _by_covariance(
        self, block: _Block, axes: np.ndarray, seen: int
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], np.ndarray]:
        """No density yet, and these coordinates' means, covariances and variances."""
        numbers, count = self.numbers, len(self.numbers.labels)

        def gather(table: np.ndarray, entries: np.ndarray) -> np.ndarray:
            index = block.spread(entries * count)
            index += block.atom
            return table.take(index, mode="clip")

        rows = [gather(numbers.covariances, axes[x] * numbers.size + axes[x:]) for x in range(seen)]
        variances = gather(numbers.covariances, axes * (numbers.size + 1))
        centres = gather(numbers.centres, axes)[:, None]
        return np.zeros((), variances.dtype), centres, rows, variances

    def _by_precision(
        self, block: _Block, axes: np.ndarray, slots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], np.ndarray]:
        """The log density of the points, and the moments of all other coordinates given them."""
        numbers, size = self.numbers, len(axes)
        squares, pulls = self._at_points
        pulls = np.ascontiguousarray(np.moveaxis(pulls[slots, :size], 2, 0))
        entries = block.spread(axes[:, None] * numbers.size + axes) + block.atom * numbers.size**2
        covariance = numbers.precisions.take(entries, mode="clip")
        constant = size * LOG_ROOT_TWO_PI - normals.invert(covariance) / 2
        centres = -np.einsum("abn,brn->arn", covariance, pulls)
        distances = squares[slots] + np.einsum("arn,arn->rn", centres, pulls)
        logs = numbers.log_peaks[block.atom] + constant - distances / 2
        rows = [covariance[x, x:] for x in range(size)]
        centres += numbers.centres[block.spread(axes), block.atom][:, None]
        return logs, centres, rows, np.einsum("aan->an", covariance)

    @cached_property
    def _at_points(self) -> tuple[np.ndarray, np.ndarray]:
        """For each row and cluster: the squared distance of its points, with all other coordinates
        at their means, and the precision times that error in those coordinates."""
        numbers, quick, size = self.numbers, self._counts[:, 0], self.numbers.size
        places = quick[:, None] + np.arange(size - quick[quick > 0].min())
        free = np.take_along_axis(self._order, np.minimum(places, size - 1), 1)
        squares = np.zeros(self.log_densities.shape, numbers.dtype)
        pulls = np.zeros((*squares.shape, free.shape[1]), squares.dtype)
        taken = np.flatnonzero(quick[self._pattern])
        for rows in (taken[x] for x in split_by(self.state[taken])):
            state, pattern = self.state[rows[0]], self._pattern[rows]
            atoms = slice(*numbers.first_atom[state : state + 2])
            labels = numbers.labels[atoms, None]
            errors = self._values[self.source[rows]] - self.offsets[rows]
            errors = errors - numbers.means[state, labels]
            errors *= self._kinds[pattern] == POINT
            weighted = errors @ numbers.precisions[atoms]
            squares[rows, labels] = np.einsum("kra,kra->kr", errors, weighted)
            pulls[rows, labels] = weighted[:, np.arange(len(rows))[:, None], free[pattern]]
        return squares.ravel(), pulls.reshape(squares.size, free.shape[1])


def kinds_of(numbers: Numbers, cells: np.ndarray) -> np.ndarray:
    kinds, widths = np.where(np.isnan(cells[..., 0]), HOLE, POINT), np.nan_to_num(cells[..., 1])
    if widths.any():
        kinds += np.searchsorted([_FINE, _COARSE], np.abs(widths) / numbers.least_spread)
        kinds[widths < -2 * SLIVER] = INTERVAL
    return kinds


def distinct(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first place of each distinct row, and which of those each row is.

    Comparing their bytes is far quicker than `np.unique` along an axis.
    """
    flat = np.ascontiguousarray(rows).reshape(len(rows), math.prod(rows.shape[1:]))
    whole = flat.view((np.void, flat.shape[1] * flat.itemsize)).ravel()
    return np.unique(whole, return_index=True, return_inverse=True)[1:]


def split_by(keys: np.ndarray) -> list[np.ndarray]:
    """The places of each distinct key, in ascending order."""
    order = keys.argsort(kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []
