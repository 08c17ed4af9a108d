"""A graph on the rows, as a stochastic block model."""

from collections.abc import Hashable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from scipy import sparse

from itf_numpyro._numerics import ByCluster, Cells, Labels, is_traced, once, random, static
from itf_numpyro.kernels._shared.base import (
    CellError,
    Kernel,
    Values,
    as_numbers,
    derived,
    naming,
    refuse,
)
from itf_numpyro.kernels._shared.family import Atoms, Relational, Site, num_clusters

_UNSEEN, _ABSENT, _LINKED = range(3)


class Network(Kernel):
    """link from i to j ~ Bernoulli(probs[label i, label j]), each ~ Beta(prior_links, prior_gaps).

    `graph` is a networkx graph or a square DataFrame, whose nodes are the table's index labels;
    or a SciPy sparse matrix or an array, in the rows' order. NaN is a pair that was not observed.
    Repeated links count once, and self-links not at all.

    Left out, `directed` follows the graph's type or the matrix's symmetry, and the prior's mean
    is the graph's density. With `directed=False`, a link in either direction joins a pair.
    """

    graph: Any = None
    directed: bool | None = None
    prior_links: Any = None
    prior_gaps: Any = None
    _nodes: tuple[Hashable, ...] | None = derived()
    _size: Any = derived()

    kind = "object"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_positive("prior_links", "prior_gaps")
        if self.graph is None:
            return
        if self.directed is None and _is_networkx(self.graph):
            vars(self)["directed"] = self.graph.is_directed()
        labelled = _is_networkx(self.graph) or hasattr(self.graph, "columns")
        nodes = list(getattr(self.graph, "index", self.graph)) if labelled else None
        with naming(["graph"], nodes):
            vars(self)["graph"] = _adjacency(self.graph).astype(np.float32)
        vars(self)["_nodes"] = None if nodes is None else tuple(map(_plain, nodes))

    def own_values(self, index: Sequence[Hashable]) -> Values | None:
        if self.graph is None:
            return None
        if self._nodes is None:
            if len(index) != len(self.graph):
                raise CellError(
                    f"the graph has {len(self.graph)} nodes and the table {len(index)} rows. "
                    "Give it one node a row, in the rows' order."
                )
            return self.graph
        unmatched = {node: place for place, node in enumerate(self._nodes)}
        order = []
        for row, label in enumerate(map(_plain, index)):
            if label not in unmatched:
                trouble = "labels two rows" if label in self._nodes else "is no node of the graph"
                raise CellError(f"{label!r} {trouble}. Index the table by the graph's nodes.", row)
            order.append(unmatched.pop(label))
        if unmatched:
            raise CellError(
                f"the graph's node {next(iter(unmatched))!r} is no row of the table. "
                "Add its row, or pass graph.subgraph(table.index)."
            )
        return self.graph[np.ix_(order, order)]

    def resolve(self, values: Values | None) -> Self:
        if values is None and self._size is not None:
            return self
        values = self.graph if values is None else values
        if values is None:
            self._require("graph")
        links = _adjacency(values)
        asymmetric = bool((np.abs(links - links.T) > 0).any())
        kernel = self._filled(directed=values.is_directed() if _is_networkx(values) else asymmetric)
        kernel = kernel._with(_size=len(links))
        links = kernel.encode(links)
        odds = float(((links == 1).sum() + 1) / ((links == 0).sum() - len(links) + 1))
        return kernel._filled(prior_links=max(odds, 1) / 2, prior_gaps=max(1 / odds, 1) / 2)

    def family(self) -> "NetworkFamily":
        return NetworkFamily(
            links=self.prior_links * 1.0,
            gaps=self.prior_gaps * 1.0,
            directed=bool(self.directed),
            size=self._size,
        )

    def encode(self, values: Values) -> Any:
        if (values.shape[0] if sparse.issparse(values) else len(values)) != self._size:
            raise CellError(
                f"the network joins its {self._size} fitted rows, and says nothing of others. "
                "Leave it out of this query, or fit again with the new nodes."
            )
        links = _adjacency(values)
        return links if self.directed else (jnp if is_traced(links) else np).fmax(links, links.T)

    def decode(self, cells: np.ndarray) -> Values:
        return np.fromiter(cells, object, len(cells))


def _is_networkx(graph: Any) -> bool:
    return hasattr(graph, "is_directed") and hasattr(graph, "edges")


def _plain(label: Any) -> Hashable:
    """A node's label in a form that can be saved."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    label = label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label
    return label if isinstance(label, int | float | str) else str(label)


def _adjacency(graph: Any) -> Any:
    """A square matrix of 0, 1 and NaN, with zeros on its diagonal."""
    if is_traced(graph):
        return jnp.minimum(jnp.asarray(graph, float), 1)
    if _is_networkx(graph):
        place = {node: index for index, node in enumerate(graph)}
        links = np.zeros((len(place), len(place)))
        for source, targets in graph.adjacency():
            links[place[source], [place[target] for target in targets]] = 1
    elif hasattr(graph, "columns"):
        if set(graph.columns) != set(graph.index):
            raise CellError("an adjacency table needs the same labels on its rows and columns.")
        links = as_numbers(graph[list(graph.index)].to_numpy(), (len(graph),))
    else:
        graph = graph.toarray() if sparse.issparse(graph) else graph
        links = as_numbers(graph, (len(graph),))
    np.fill_diagonal(links, 0)
    cure = "Use 1 for a link, 0 for none and NaN for a pair that was not observed."
    refuse((links < 0) | (links % 1 > 0), links, "{} is not a number of links. " + cure)
    return np.minimum(links, 1)


class NetworkFamily(Relational):
    """Data are (rows, rows) codes: 3 × the state of the link out, plus that of the link back."""

    links: Array
    gaps: Array
    directed: bool = static()
    size: int = static()

    @property
    def cell_shape(self) -> tuple[int, ...]:
        return (self.size,)

    def prior(self, site: Site) -> Atoms:
        return {"probs": self._mirrored(site("probs", dist.Beta(self.links, self.gaps)))}

    def atom_batch(self, size: int) -> tuple[int, ...]:
        return size, size

    def take(self, atoms: Atoms, index: Array) -> Atoms:
        return {"probs": atoms["probs"][index][:, index]}

    def _mirrored(self, matrix: Array) -> Array:
        """Where links have no direction, the upper triangle stands for both."""
        return matrix if self.directed else jnp.triu(matrix) + jnp.triu(matrix, 1).T

    def observed(self, cells: Cells) -> Array:
        # Every row is a node and has a label, even if none of its pairs was observed.
        return jnp.ones(len(cells), bool)

    def in_support(self, cells: Cells) -> Array:
        return (jnp.isnan(cells) | (cells == 0) | (cells == 1)).all(1)

    def link_probabilities(self, atoms: Atoms, labels: Labels) -> Array:
        """(rows, rows): the probability of a link from each row to each other."""
        return jnp.where(jnp.eye(len(labels), dtype=bool), 0, self.take(atoms, labels)["probs"])

    def sample(self, key: Array, atoms: Atoms, labels: Labels, cells: Cells) -> Cells:
        drawn = self._mirrored(random.uniform(key, cells.shape))
        drawn = drawn < self.link_probabilities(atoms, labels)
        return jnp.where(jnp.isnan(cells), drawn.astype(cells.dtype), cells)

    def mean(self, atoms: Atoms, weights: ByCluster, cells: Cells) -> Array:
        raise ValueError("A link's mean depends on two rows' labels. Use link_probabilities.")

    def prepare(self, cells: Cells) -> Array:
        unseen = jnp.isnan(cells) | jnp.eye(len(cells), dtype=bool)
        state = jnp.where(unseen, _UNSEEN, jnp.where(cells > 0, _LINKED, _ABSENT))
        return (3 * state + state.T).astype(jnp.int8)

    def _counts(self, data: Array, labels: Labels, size: int) -> Array:
        """(clusters, clusters, 2): the pairs without a link and with one, each counted once."""
        members = jax.nn.one_hot(labels, size)
        pairs = [(data // 3 == state).astype(float) for state in (_ABSENT, _LINKED)]
        counts = jnp.stack([members.T @ (each @ members) for each in pairs], -1)
        if self.directed:
            return counts
        return counts * (jnp.triu(jnp.ones((size, size))) - jnp.eye(size) / 2)[..., None]

    def joint_log_likelihood(self, atoms: Atoms, data: Array, labels: Labels) -> Array:
        return (self._counts(data, labels, num_clusters(atoms)) * _log_probs(atoms)).sum()

    def update(self, key: Array, atoms: Atoms, data: Array, labels: Labels) -> Atoms:
        prior = jnp.stack([self.gaps, self.links])[None, None]
        logs = random.log_gamma_draws(key, prior + self._counts(data, labels, num_clusters(atoms)))
        return {"probs": self._mirrored(jax.nn.sigmoid(logs[..., 1] - logs[..., 0]))}

    def relabel(
        self, key: Array, atoms: Atoms, data: Array, labels: Labels, log_weights: Array
    ) -> Array:
        size = num_clusters(atoms)
        # What a pair adds to a row's score, by the row's label, the other's, and their code.
        out = jnp.pad(_log_probs(atoms), ((0, 0), (0, 0), (1, 0)))
        back = jnp.swapaxes(out, 0, 1) if self.directed else jnp.zeros_like(out)
        table = once((out[..., :, None] + back[..., None, :]).reshape(size, -1))
        gumbel = -jnp.log(-jnp.log(random.uniform(key, (len(labels), size))))

        def visit(labels: Labels, inputs: tuple[Array, ...]) -> tuple[Array, None]:
            row, codes, perturbed = inputs
            bins = 9 * labels + codes.astype(labels.dtype)
            counts = jax.ops.segment_sum(jnp.ones_like(bins), bins, 9 * size)
            chosen = jnp.argmax(perturbed + table @ counts.astype(float)).astype(labels.dtype)
            return labels.at[row].set(chosen), None

        return lax.scan(visit, labels, (jnp.arange(len(labels)), data, log_weights.T + gumbel))[0]


def _log_probs(atoms: Atoms) -> Array:
    """(clusters, clusters, 2): of no link, and of a link."""
    probs = jnp.clip(atoms["probs"], 1e-30, 1 - jnp.finfo(atoms["probs"].dtype).eps)
    return jnp.stack([jnp.log1p(-probs), jnp.log(probs)], -1)
