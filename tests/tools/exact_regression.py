"""The posterior of five rows under local dependence. No code of the package is used.

Two numbers regress on two categories, of which the second has the first as its parent. The
partitions at both levels, the order of the labels and the missing levels are enumerated, and
nothing is truncated. α, the βs and the link's centres are integrated by quadrature, and the atoms
in closed form. The effects and the atoms' learnt prior are importance-sampled, so the answer comes
as independent replicates.
"""

from functools import cache
from itertools import permutations, product
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import betaln, gammaln, roots_sh_jacobi

from tests.tools.exact import partitions, quadrature, together

nan = np.nan
ROOT, ROOT_LEVELS = np.array([0, 0, 1, 2, nan]), 3
CHILD, CHILD_LEVELS = np.array([0, nan, 1, 1, 0]), 2
#: The hole is the last row's second number.
NUMBERS = np.array([[-1.43, -0.31], [-0.17, -1.09], [0.33, 1.27], [1.21, 0.43], [0.62, nan]])
SCORES = (NUMBERS - np.nanmean(NUMBERS, 0)) / np.nanstd(NUMBERS, 0)
#: The shapes and rates of `fit`'s Gamma priors: α's, and β's for the numbers, root and child.
ALPHA, BETAS = (2.0, 2.0), ((2.0, 10.0), (1.0, 1.0), (1.0, 1.0))

ROWS = len(NUMBERS)
PARTITIONS = list(partitions(list(range(ROWS))))
SIZES = np.array([len(blocks) for blocks in PARTITIONS])
SHARING = np.array([together(blocks, ROWS) for blocks in PARTITIONS])


def _nodes(shape, rate):
    return quadrature(stats.gamma(shape, scale=1 / rate))


def _members(blocks):
    """(blocks, rows), with empty blocks up to the number of rows."""
    return np.array([np.isin(range(ROWS), b) for b in [*blocks, *[[]] * ROWS][:ROWS]], int)


def _labels(tops, prior, trapped):
    """Sticks of one concentration label the rows, with a set of sticks for each top cluster.

    `tops` are (top partitions, clusters, rows). For each of those and each partition by label: its
    probability, the mean concentration, and the mean share of rows beyond the first two labels.
    If `trapped`, only labellings with no row beyond those count.
    """
    nodes, weights = _nodes(*prior)
    here, later = np.ogrid[: ROWS + 1, : ROWS + 1]
    taken = np.log(nodes) + betaln(1 + here[..., None], nodes + later[..., None])
    passed = -np.log1p(np.arange(ROWS + 1)[:, None] / nodes)
    mass, near = np.zeros((2, len(tops), len(PARTITIONS), len(nodes)))
    for index, blocks in enumerate(PARTITIONS):
        for order in permutations(blocks):
            counts = tops @ _members(order)[: len(order)].T
            tails = counts[..., ::-1].cumsum(2)[..., ::-1]
            # Before each occupied label comes a geometric number of empty ones.
            no_gap = -np.expm1(passed[tails].sum(1))
            own = weights * np.exp(taken[counts, tails - counts].sum((1, 2))) / no_gap.prod(1)
            # The chances that the first and the second occupied label are among the first two.
            within = [1 - (1 - no_gap[:, 0]) ** 2, no_gap[:, :2].prod(1), 0, 0, 0]
            if trapped:
                own, within = own * within[len(order) - 1], np.ones(ROWS)
            mass[:, index] += own
            near[:, index] += own * sum(len(x) * y for x, y in zip(order, within, strict=False))
    total = np.maximum(mass.sum(2), 1e-300)
    return total, mass @ nodes / total, 1 - near.sum(2) / total / ROWS


def _category(levels, contexts, centres, chances, prior):
    """For each top partition: the probability of a category's levels, and its mean β.

    Each context's prior is centred on one of `centres`, (nodes, levels), with these `chances`.
    """
    nodes, weights = _nodes(*prior)
    shape = centres.shape[1] * centres[:, None, None, None, :, None] * nodes
    cells = np.eye(ROOT_LEVELS)[contexts][:, :, None] * np.eye(centres.shape[1])[levels][:, None]
    counts = np.tensordot([_members(blocks) for blocks in PARTITIONS], cells, 1)[..., None]
    # The axes: centre, top partition, its cluster, context, level and β.
    logs = (gammaln(shape + counts) - gammaln(shape)).sum(4)
    logs -= gammaln((shape + counts).sum(4)) - gammaln(shape.sum(4))
    mass = weights * np.tensordot(chances, np.exp(logs.sum(2)), 1).prod(1)
    return mass.sum(1), mass @ nodes / mass.sum(1)


def _categories():
    """(root's hole, child's hole, top partitions): the levels' probability, and the mean βs."""
    root, child = (x[:, None] == range(n) for x, n in ((ROOT, ROOT_LEVELS), (CHILD, CHILD_LEVELS)))
    of_root, of_child = ((x.sum(0) + 1) / (x.sum(0) + 1).sum() for x in (root, child))
    # Given β, a context's probability is a polynomial in its centre, so this rule is exact.
    nodes, chances = roots_sh_jacobi(4, 1, 2 * of_child[0])
    found = np.empty((3, ROOT_LEVELS, CHILD_LEVELS, len(PARTITIONS)))
    for a, b in product(range(ROOT_LEVELS), range(CHILD_LEVELS)):
        root, child = (
            np.nan_to_num(x, nan=hole).astype(int) for x, hole in ((ROOT, a), (CHILD, b))
        )
        first = _category(root, 0 * root, of_root[None], np.ones(1), BETAS[1])
        second = _category(child, root, np.c_[nodes, 1 - nodes], chances / chances.sum(), BETAS[2])
        found[:, a, b] = first[0] * second[0], first[1], second[1]
    return found


class _Cluster(NamedTuple):
    """A normal-inverse-Wishart law given some rows, and their density. The draws come last."""

    kappa: np.ndarray
    dof: np.ndarray
    centre: tuple
    scatter: tuple  # its entries 11, 12 and 22
    density: np.ndarray

    def given(self, x, y):
        kappa, dof, (a, b, c) = self.kappa, self.dof, self.scatter
        x, y, share = x - self.centre[0], y - self.centre[1], kappa / (kappa + 1)
        after = a + share * x * x, b + share * x * y, c + share * y * y
        old, new = a * c - b * b, after[0] * after[2] - after[1] ** 2
        density = (dof - 1) * share / (2 * np.pi * np.sqrt(new)) * (old / new) ** (dof / 2)
        centre = self.centre[0] + x / (kappa + 1), self.centre[1] + y / (kappa + 1)
        return _Cluster(kappa + 1, dof + 1, centre, after, self.density * density)

    def given_half(self, x, rng):
        """With one more row's first number: the density, and its second's mean and a draw."""
        dof, (a, b, c), widening = self.dof, self.scatter, 1 + 1 / self.kappa
        x = x - self.centre[0]
        spread = widening + x * x / a
        density = np.exp(-betaln((dof - 1) / 2, 0.5)) / np.sqrt(a * widening)
        density = density * (widening / spread) ** (dof / 2)
        mean = self.centre[1] + b / a * x
        drawn = mean + np.sqrt((c - b * b / a) * spread / dof) * rng.standard_t(dof)
        return self.density * density, mean, drawn


def _scales(rng, draws):
    """τ, (categories, numbers, draws), and the draws' weights.

    Large effects are rare under the prior and may fit well, so half of the scales are drawn wide.
    """
    shape = 2, 2, draws
    scales = np.abs(rng.standard_cauchy(shape)) * rng.choice([0.1, 0.7], shape)
    prior, wide = (stats.halfcauchy.pdf(scales, scale=x) for x in (0.1, 0.7))
    return scales, (2 * prior / (prior + wide)).prod((0, 1))


def _offsets(rng, scales):
    """For each row, (numbers, root's hole, child's hole, draws), with axes of one where it can."""

    def at(effects, level):
        return effects if np.isnan(level) else effects[:, [int(level)]]

    root, child = (
        own[:, None] * rng.normal(size=(2, levels, own.shape[1]))
        for own, levels in zip(scales, (ROOT_LEVELS, CHILD_LEVELS), strict=True)
    )
    return [
        at(root, a)[:, :, None] + at(child, b)[:, None] for a, b in zip(ROOT, CHILD, strict=True)
    ]


def _numbers(rng, draws, outcome):
    """(4, root's hole, child's hole, lower partitions): the scores' density, and that times the
    hole's mean, its mean tanh and its mean squared tanh."""
    dof = 4 + rng.gamma(2, 1 / 0.15, draws)
    scatter = stats.wishart(5, 2.2 / 5 * np.eye(2)).rvs(draws, rng).T * dof / 12
    entries = scatter[0, 0], scatter[0, 1], scatter[1, 1]
    prior = _Cluster(rng.gamma(50, 1 / 500, draws), dof, (0.0, 0.0), entries, np.ones(draws))
    scales, weights = _scales(rng, draws)
    offsets = _offsets(rng, scales)
    residuals = [x[:, None, None, None] - own for x, own in zip(SCORES, offsets, strict=True)]

    @cache
    def cluster(rows):
        return cluster(rows[:-1]).given(*residuals[rows[-1]]) if rows else prior

    @cache
    def with_last_row(rows):
        density, *hole = cluster(rows).given_half(residuals[-1][0], rng)
        mean, drawn = (x + offsets[-1][1] for x in hole)
        bounded = np.tanh(drawn)
        if outcome is not None:
            root, child = np.ogrid[:ROOT_LEVELS, :CHILD_LEVELS]
            value = np.nanmean(NUMBERS[:, 1]) + np.nanstd(NUMBERS[:, 1]) * drawn
            density, mean = density * outcome(root[..., None], child[..., None], value), drawn
        return density * np.stack(np.broadcast_arrays(1.0, mean, bounded, bounded**2))

    found = np.empty((4, ROOT_LEVELS, CHILD_LEVELS, len(PARTITIONS)))
    for index, blocks in enumerate(PARTITIONS):
        (last,), others = (b for b in blocks if b[-1] == ROWS - 1), weights
        for block in blocks:
            others = others if block is last else others * cluster(tuple(block)).density
        found[..., index] = (others * with_last_row(tuple(last[:-1]))).mean(-1)
    return found


@cache
def _likelihoods(outcome, count=64, draws=4000):
    rng = np.random.default_rng(0)
    return _categories(), np.stack([_numbers(rng, draws, outcome) for _ in range(count)], 1)


def replicates(trapped=None, outcome=None):
    """{name: independent estimates of its posterior mean, on the first axis}.

    `trapped` is "top" or "lower" for the posterior given that this level uses two labels only.
    `outcome(root, child, number)` is a further likelihood of the three holes.
    """
    all_rows, by_top_cluster = (
        np.ones((1, 1, ROWS), int),
        np.array(list(map(_members, PARTITIONS))),
    )
    (top,), (alpha,), (top_beyond,) = _labels(all_rows, ALPHA, trapped == "top")
    lower, beta, beyond = _labels(by_top_cluster, BETAS[0], trapped == "lower")
    (levels, *betas), numbers = _likelihoods(outcome)

    # The axes: replicate, the root's hole, the child's hole, top partition and lower partition.
    prior = (levels * top)[..., None] * lower
    joint = prior * numbers[0][:, :, :, None]
    evidence = joint.sum((1, 2, 3, 4))
    by_top, by_lower = joint.sum((1, 2, 4)), joint.sum((1, 2, 3))
    hole = np.einsum("abtp,frabp->fr", prior, numbers[1:])
    of_categories = [np.einsum("rabtp,abt->r", joint, x) for x in betas]
    sums = {
        "alpha": by_top @ alpha,
        "beta": np.stack([np.einsum("rabtp,tp->r", joint, beta), *of_categories], 1),
        "num_top_clusters": by_top @ SIZES,
        "num_clusters": by_lower @ SIZES,
        "top_sharing": np.tensordot(by_top, SHARING, 1),
        "sharing": np.tensordot(by_lower, SHARING, 1),
        "top_beyond_head": by_top @ top_beyond,
        "beyond_head": np.einsum("rabtp,tp->r", joint, beyond),
        "root": joint.sum((2, 3, 4)),
        "child": joint.sum((1, 3, 4)),
        "number": hole[0],
        "bounded_number": hole[1:].T,
    }

    def ratio(own):
        """Linearised, so that the replicates' mean is the ratio of the sums over all draws."""
        pooled = own.sum(0) / evidence.sum()
        return pooled + (own - np.multiply.outer(evidence, pooled)) / evidence.mean()

    return {name: ratio(own) for name, own in sums.items()}
