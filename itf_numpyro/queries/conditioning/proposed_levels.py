"""A proposal for a row's missing levels, where their combinations are too many to list."""

from collections.abc import Hashable

import numpy as np
from scipy.special import logsumexp, softmax

from itf_numpyro.queries.conditioning.component import choose
from itf_numpyro.queries.conditioning.local import Local
from itf_numpyro.queries.conditioning.numbers.regressed import Levels

_DOUBT = 0.02  # the share of a level's rough factor that is flat


def rough_factors(local: Local, cells: Levels, wanted: np.ndarray) -> dict[Hashable, np.ndarray]:
    """Per category, (rows, levels): how well each level suits the numbers of the `wanted` rows.

    It is a linear discriminant, with the row's other missing categories as further noise.
    """
    missing = {name: np.isnan(cells[name]) for name in local.probs}
    logs = {k: np.zeros((len(wanted), x.shape[3])) for k, x in local.probs.items()}
    for name, numbers in local.numbers.items():
        (errors, seen, noise, effects), parts = numbers.rough(cells[name]), {}
        for parent, shifts in effects.items():
            shares = np.einsum("sh,shl->l", numbers.component.top_weights, local.given_top(parent))
            shares = shares / shares.sum()
            known = shifts[np.nan_to_num(cells[parent]).astype(int)]
            errors -= np.where(missing[parent][:, None], shares @ shifts, known)
            shifts = shifts - shares @ shifts
            parts[parent] = shifts, (shifts.T * shares) @ shifts
            noise[missing[parent]] += parts[parent][1]
        for parent, (shifts, spread) in parts.items():
            rows = np.flatnonzero(missing[parent] & wanted)
            both = seen[rows, :, None] & seen[rows, None]
            own = np.where(both, noise[rows] - spread, np.eye(seen.shape[1]))
            pulls = np.linalg.solve(own, shifts.T * seen[rows, :, None])
            logs[parent][rows] += (pulls * (errors[rows, :, None] - shifts.T / 2)).sum(1)
    return {k: softmax(x, axis=1) + _DOUBT / x.shape[1] for k, x in logs.items()}


def propose_levels(
    local: Local,
    cells: Levels,
    factors: Levels,
    state: np.ndarray,
    row: np.ndarray,
    outside: np.ndarray,
    uniforms: np.ndarray,
) -> tuple[dict[Hashable, np.ndarray], np.ndarray]:
    """Levels (pairs, draws), and the logs of their weights times their categories' probability."""
    below: dict[Hashable, np.ndarray] = {}  # per category, its descendants' evidence for each level
    in_holes = {}  # per category, the pairs that lack it, and all their evidence for each level
    log_top = outside.astype(float)
    for name, probs in reversed(local.probs.items()):
        given, own = cells[name][row], below.get(name)
        holes, level = np.flatnonzero(np.isnan(given)), np.nan_to_num(given).astype(int)
        message = probs[state, :, :, level].astype(float)
        evidence = factors[name][row[holes], None]
        if own is not None:
            message *= own[np.arange(len(row)), :, level, None]
            evidence = evidence * own[holes]
        evidence = np.broadcast_to(evidence, (len(holes), *probs.shape[1::2]))
        message[holes] = np.einsum("phcl,phl->phc", probs[state[holes]], evidence)
        in_holes[name] = holes, evidence
        scale = np.maximum(np.einsum("phc->ph", message), 1e-300)
        log_top += np.log(scale)
        if name in local.parent:
            below[local.parent[name]] = (
                below.get(local.parent[name], 1) * message / scale[..., None]
            )
    log_total = logsumexp(log_top, axis=1, keepdims=True)
    top = choose(uniforms[-1], np.exp(log_top - log_total).T[..., None])
    levels: dict[Hashable, np.ndarray] = {}
    log_weights = log_total - np.full(top.shape, np.log(top.shape[1]))
    for (name, probs), own in zip(local.probs.items(), uniforms, strict=False):
        holes, evidence = in_holes[name]
        context = np.broadcast_to(local.context(name, levels), top.shape)[holes]
        odds = (
            probs[state[holes, None], top[holes], context]
            * evidence[np.arange(len(holes))[:, None], top[holes]]
        )
        levels[name] = np.repeat(np.nan_to_num(cells[name][row, None]).astype(int), top.shape[1], 1)
        levels[name][holes] = choose(own[holes], np.moveaxis(odds, 2, 0))
        log_weights[holes] -= np.log(factors[name][row[holes, None], levels[name][holes]])
    return levels, log_weights
