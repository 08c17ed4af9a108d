"""The posterior predictive distribution of rows, from the kept states."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from itf_numpyro._numerics.mixing import FLOOR, SummedOut, sum_out_labels
from itf_numpyro.queries.component import ROWS, Component
from itf_numpyro.results.record import Record

Cells = Mapping[Hashable, np.ndarray]


def choose(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """An index along the first axis for each of the other positions."""
    cumulative = weights.cumsum(0, dtype=float)
    return (cumulative <= rng.random(weights.shape[1:]) * cumulative[-1]).sum(0)


class Predictive:
    def __init__(self, record: Record) -> None:
        if (states := record.states) is None:
            raise ValueError("This run stopped before it kept any state. Finish it with `resume`.")
        table = self.table = record.table
        self.record, self.states, self.prior = record, states, record.prior
        self.components = {
            name: Component(kernel.family(), states, own)
            for (name, kernel), own in zip(table.kernels.items(), states.variables, strict=True)
        }
        self.networks = [name for name, each in self.components.items() if each.relational]

    @cached_property
    def fitted_cells(self) -> dict[Hashable, np.ndarray]:
        return {
            name: self.table.encode(name)[0]
            for name in self.components
            if name not in self.networks
        }

    def select(self, states: np.ndarray) -> "Predictive":
        return Predictive(replace(self.record, states=self.states.select(states)))

    def given(self, cells: Cells, rows: np.ndarray, fitted: bool) -> Iterator["Conditioned"]:
        """These rows of `cells`, a chunk at a time, each conditioned on what it shows."""
        per_row = (
            sum(each.live.size for each in self.components.values())
            + 4 * self.states.top_weights.size
        )
        size = ROWS * int(np.clip(2**26 // (per_row * ROWS), 1, 16))
        for start in range(0, len(rows), size):
            chunk = rows[start : start + size]
            own = {name: values[chunk] for name, values in cells.items()}
            logs = {name: self.components[name].log_density(x) for name, x in own.items()}
            logs |= {
                name: self.components[name].log_indicator(chunk) for name in self.networks if fitted
            }
            yield Conditioned(self, chunk, own, logs, fitted)


@dataclass
class Conditioned:
    """Some rows. Arrays have states first and rows last."""

    predictive: Predictive
    rows: np.ndarray
    cells: Cells
    log_densities: dict[Hashable, np.ndarray]
    fitted: bool

    def _summed_out(self, name: Hashable) -> SummedOut:
        return sum_out_labels(self.predictive.components[name].weights, self.log_densities[name])

    def log_given_top(self, name: Hashable) -> np.ndarray:
        if self.predictive.components[name].tied:
            return self.log_densities[name]
        return self._summed_out(name).log_given_top

    @cached_property
    def _log_joint(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            total = np.repeat(
                np.log(self.predictive.states.top_weights)[..., None], len(self.rows), 2
            )
        for name in self.log_densities:
            total += self.log_given_top(name)
        return total

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """(states, rows), with labels and holes summed out, in the cells' units."""
        return logsumexp(self._log_joint, axis=1).astype(float)

    @cached_property
    def top_probabilities(self) -> np.ndarray:
        """(states, top clusters, rows), within each state."""
        probabilities = softmax(self._log_joint, axis=1)
        return np.where(probabilities > 1e-15, probabilities, 0)

    @cached_property
    def state_probabilities(self) -> np.ndarray:
        """(states, rows). The states have seen a fitted row already; a new one reweights them."""
        if self.fitted:
            return np.full((len(self._log_joint), len(self.rows)), 1 / len(self._log_joint))
        return softmax(self.log_likelihood, axis=0)

    def label_probabilities(
        self, name: Hashable, among: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """(states, clusters, rows): the joint probability of a state and a variable's label."""
        component, top = self.predictive.components[name], self.top_probabilities[..., among]
        if component.tied:
            within = top
        else:
            density, summed, _ = self._summed_out(name)
            within = density[..., among] * (
                np.swapaxes(component.weights, 1, 2) @ (top / summed[..., among]) + FLOOR
            )
            within /= within.sum(1, keepdims=True)
        return within * self.state_probabilities[:, None, among].astype(within.dtype)

    def mean(self, name: Hashable, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        weights = self.label_probabilities(name, among)
        return self.predictive.components[name].mean(weights, self.cells[name][among])

    def draw(
        self, rng: np.random.Generator, names: list[Hashable], row: np.ndarray, state: np.ndarray
    ) -> dict[Hashable, np.ndarray]:
        """One joint draw of these variables' holes for each pair of a row and a state."""
        top = choose(rng, self.top_probabilities[state, :, row].T)
        drawn = {}
        for name in names:
            component, label = self.predictive.components[name], top
            if not component.tied:
                with np.errstate(divide="ignore"):
                    logs = (
                        np.log(component.weights[state, top])
                        + self.log_densities[name][state, :, row]
                    )
                label = choose(rng, softmax(logs, axis=1).T)
            drawn[name] = component.sample(rng, state, label, self.cells[name][row])
        return drawn
