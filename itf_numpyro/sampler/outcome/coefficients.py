"""The likelihood of `fit(analysis=...)`, and the moves of its parameters given the holes.

The coefficients take a short Hamiltonian path, whose mass matrix is their information. Their
posterior is then nearly a standard normal, and a quarter of a turn gives nearly a fresh draw.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from itf_numpyro._numerics import Code, PerRow, once, random, static
from itf_numpyro.results.chain import Matrix, Parameters
from itf_numpyro.sampler.holding import Likelihood
from itf_numpyro.sampler.outcome.intercepts import Intercepts
from itf_numpyro.sampler.state import Moves, tally
from itf_numpyro.tables.analysis.families import Risks, log_likelihood
from itf_numpyro.tables.analysis.regression import LEAST_NOISE, PRIOR_SCALE, Others

Design = Float[Array, "terms rows"]
#: One regression's whitened `coefficients`, its `noise`, its coefficients' prior `variances`, and
#: the `pilot` coefficients at which the information is worked out. With groups, it has their
#: `intercepts` and those ones' `spread` too.
Fit = dict[str, Array]

_LEAPS = 4
_STEPS = 0.33, 0.46  # four of which make about a quarter of a turn
_CAREFUL = 0.1  # the share of paths with far shorter steps, for where the information misleads
_CATCHING_UP = 3  # paths after which the analysis has forgotten the last sweep's table


class Linear(Likelihood):
    """`Regression`, as arrays. A normal outcome is standardised, and so is its predictor."""

    family: str = static()
    design: Code = static()
    outcome: PerRow  # for "cox", the event; 0 in a hole
    seen: PerRow
    risks: Risks | None
    means: Array
    whitening: Array
    shift: Array
    level: Array  # what the predictor has besides the terms and the offset
    unit: Array
    others: Others
    intercepts: Intercepts | None = None

    def start(self) -> Parameters:
        def fit(size: int) -> Fit:
            zeros, variances = jnp.zeros(size), jnp.full(size, PRIOR_SCALE**2)
            own = {"coefficients": zeros, "pilot": zeros, "variances": variances, "noise": ones}
            if self.intercepts is None:
                return own
            return own | {"intercepts": jnp.zeros_like(self.intercepts.real), "spread": ones / 2}

        terms, more, ones = len(self.means), len(self.others.places), jnp.ones(())
        found = {"own": fit(terms)} | ({"wider": fit(terms + more)} if more else {})
        return found | ({} if self.risks is None else {"hazards": jnp.zeros_like(self.seen)})

    def by_row(self, parameters: Parameters, values: Matrix) -> PerRow:
        fit, (design, offset) = feeding(parameters), self.design.function(values)
        own, more = jnp.split(fit["coefficients"], [len(self.means)])
        predictor = (self.whitening @ own) @ (design - self.means[:, None]) + self.shift @ own
        predictor += more @ self.others.at(values) + self._lifted(
            fit, offset / self.unit + self.level
        )
        scale = parameters.get("hazards", fit["noise"])
        # A term that is not finite spoils its row, even where the outcome is a hole.
        return (
            log_likelihood(self.family, self.outcome, predictor, scale) * self.seen + 0 * predictor
        )

    def _lifted(self, fit: Fit, offset: PerRow) -> PerRow:
        """The offset, with any random intercepts."""
        return (
            offset
            if self.intercepts is None
            else offset + self.intercepts.in_rows(fit["intercepts"])
        )

    def hazards(self, key: Array, predictor: PerRow) -> PerRow:
        assert self.risks is not None
        draws = -jnp.log(random.uniform(key, predictor.shape)) * self.outcome * self.seen
        return self.risks.hazards(predictor, self.seen, draws)  # type: ignore[no-any-return]

    def update(
        self, key: Array, parameters: Parameters, values: Matrix, warming: Array
    ) -> tuple[Parameters, Moves]:
        keys, (design, offset) = random.split(key, 4), self.design.function(values)
        design = self.whitening.T @ (design - self.means[:, None]) + self.shift[:, None]
        usable = jnp.isfinite(design.sum(0) + offset)
        design, offset = once((jnp.where(usable[None], design, 0), jnp.where(usable, offset, 0)))
        offset, own = offset / self.unit + self.level, self.replace(seen=self.seen * usable)
        found, wider = dict(parameters), "wider" in parameters
        paths = _CATCHING_UP if wider else 1
        found["own"], moves = own.advance(keys[0], found["own"], design, offset, warming, paths)
        if wider:
            design = once(jnp.concatenate([design, self.others.at(values)]))
            fit = self._with_variances(keys[1], found["wider"])
            found["wider"], _ = own.advance(keys[2], fit, design, offset, warming, 1)
        if self.risks is not None:
            predictor = feeding(found)["coefficients"] @ design + self._lifted(
                feeding(found), offset
            )
            found["hazards"] = own.hazards(keys[3], predictor)
        return found, {"coefficients": moves}

    def _with_variances(self, key: Array, fit: Fit) -> Fit:
        """A Cauchy prior is a normal one whose variance is inverse gamma."""
        more = fit["coefficients"][len(self.means) :]
        exponentials = -jnp.log(random.uniform(key, more.shape))
        drawn = (self.others.prior_scale**2 + more**2) / (2 * exponentials)
        return fit | {"variances": fit["variances"].at[len(self.means) :].set(drawn)}

    def _terms(self, predictor: PerRow, noise: Array) -> PerRow:
        """The rows' terms of the likelihood, with Cox's baseline hazard summed out."""
        if self.risks is None:
            return log_likelihood(self.family, self.outcome, predictor, noise) * self.seen
        totals = self.risks.totals(predictor, self.seen)
        return self.outcome * self.seen * (jnp.clip(predictor, -40, 40) - jnp.log(totals))

    def _weighed(self, design: Design, pilot: PerRow) -> tuple[Design, PerRow]:
        """A design and weights that give the information: roughly, and at unit noise."""
        weights = self.seen
        if self.family == "binomial":
            weights *= jax.nn.sigmoid(pilot) * jax.nn.sigmoid(-pilot)
        elif self.family == "poisson":
            weights *= (self.outcome + jnp.exp(jnp.minimum(pilot, 40))) / 2
        elif self.family == "cox":
            weights *= self.outcome + 0.1 * self.outcome.mean()
            design -= (design @ weights / weights.sum())[:, None]
        return design, weights

    def advance(
        self, key: Array, fit: Fit, design: Design, offset: PerRow, warming: Array, paths: int
    ) -> tuple[Fit, Array]:
        """One regression after so many paths, and their tally.

        Along a path, each random intercept gives way as its mean given the coefficients would.
        """
        (within, weights), groups = (
            self._weighed(design, fit["pilot"] @ design + offset),
            self.intercepts,
        )
        if groups is not None:
            totals = groups.sums(weights)
            means = groups.sums(within * weights[None]) / jnp.maximum(totals, 1e-20)[None]
            within -= groups.in_rows(means)
        information = (within * weights[None]) @ within.T
        information *= 1 + 1e-5 * jnp.eye(len(design))  # its own rounding error

        def one_path(fit: Fit, key: Array) -> tuple[Fit, Array]:
            keys, start = random.split(key, 3), fit["coefficients"]
            if self.family == "normal":
                squares = (
                    self.outcome - start @ design - self._lifted(fit, offset)
                ) ** 2 @ self.seen
                gamma = random.log_gamma_draws(keys[0], (self.seen.sum(keepdims=True) + 1) / 2)[0]
                fit = fit | {
                    "noise": jnp.sqrt((squares + LEAST_NOISE**2) / 2) * jnp.exp(-gamma / 2)
                }
            mass = information / fit["noise"] ** 2 + jnp.diag(1 / fit["variances"])
            if groups is not None:
                shares = totals / (totals + (fit["noise"] / fit["spread"]) ** 2)
                mass += (means * shares[None]) @ means.T / fit["spread"] ** 2

            def at(coefficients: Array) -> Fit:
                own = fit | {"coefficients": coefficients}
                if groups is None:
                    return own
                return own | {
                    "intercepts": fit["intercepts"] - (coefficients - start) @ means * shares
                }

            moved, passed = _hamiltonian(
                keys[1], lambda x: self._all_terms(at(x), design, offset), start, mass
            )
            return self._with_intercepts(keys[2], at(moved), design, offset), passed

        fit, passed = lax.scan(one_path, fit, random.split(key, paths))
        pilot = jnp.where(warming, 0.8 * fit["pilot"] + 0.2 * fit["coefficients"], fit["pilot"])
        return fit | {"pilot": pilot}, tally(passed)

    def _all_terms(self, fit: Fit, design: Design, offset: PerRow) -> Array:
        """Of the likelihood, and of the priors that a path moves under."""
        predictor = fit["coefficients"] @ design + self._lifted(fit, offset)
        parts = [
            self._terms(predictor, fit["noise"]),
            -(fit["coefficients"] ** 2) / (2 * fit["variances"]),
        ]
        if self.intercepts is not None:
            parts.append(-((fit["intercepts"] / fit["spread"]) ** 2) / 2)
        return jnp.concatenate(parts)

    def _with_intercepts(self, key: Array, fit: Fit, design: Design, offset: PerRow) -> Fit:
        if self.intercepts is None:
            return fit
        keys, fixed, scale = (
            random.split(key, 3),
            fit["coefficients"] @ design + offset,
            fit["noise"],
        )
        if self.risks is not None:  # given these, the groups are independent
            scale = self.hazards(keys[0], self._lifted(fit, fixed))

        def by_row(lifts: PerRow) -> PerRow:
            return log_likelihood(self.family, self.outcome, fixed + lifts, scale) * self.seen

        values = self.intercepts.moved(keys[1], by_row, fit["intercepts"], fit["spread"])
        values, spread = self.intercepts.rescaled(keys[2], by_row, values, fit["spread"])
        return fit | {"intercepts": values, "spread": spread}


def feeding(parameters: Parameters) -> Fit:
    """The regression under which the holes are drawn."""
    return parameters["wider" if "wider" in parameters else "own"]


def _hamiltonian(
    key: Array, terms: Callable[[Array], Array], start: Array, mass: Array
) -> tuple[Array, Array]:
    """One path, and whether it was accepted. The log density comes as `terms`, whose differences
    keep their digits where their sums would not."""
    keys, root = random.split(key), jnp.linalg.cholesky(mass)
    root = solve_triangular(root, jnp.eye(len(start)), lower=True)
    size, care, test = random.uniform(keys[0], (3,))
    step = (_STEPS[0] + (_STEPS[1] - _STEPS[0]) * size) * jnp.minimum(care / _CAREFUL, 1) ** 2

    def leap(carry: tuple[Array, Array], shares: Array) -> tuple[tuple[Array, Array], Array]:
        position = carry[0] + shares[0] * step * (carry[1] @ root)
        found, pull_back = jax.vjp(terms, position)
        gradient = pull_back(jnp.ones_like(found))[0]
        return (position, carry[1] + shares[1] * step * (root @ gradient)), found

    # The first leap does not move, so that the density is compiled once.
    shares = jnp.array([[0, 0.5], *[[1, 1]] * (_LEAPS - 1), [1, 0.5]])
    pushed = random.normal(keys[1], start.shape)
    (end, left), found = lax.scan(leap, (start, pushed), shares)
    passed = jnp.log(test) < (found[-1] - found[0]).sum() + (pushed**2 - left**2).sum() / 2
    return jnp.where(passed, end, start), passed
