"""Split-merge proposals from pairs of anchor rows, for either level.

Anchors in one cluster propose to split it, and anchors in two propose to merge them. The first
anchor's side keeps its label; the second's is the one that appears or vanishes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from itf_numpyro._numerics import Labels, once, random

#: From each row's pair (or −1) and its weights on the two sides, (labellings, 2, rows):
#: its log odds of belonging to the second side.
LogOdds = Callable[[Array, Array], Array]

_ROUNDS = 8


class Proposal(NamedTuple):
    """Proposed splits and merges.

    Each field has a further leading axis, of independent labellings.
    """

    pair: Array  # (rows,): which pair's clusters hold the row, or −1
    side: Array  # (rows,): whether it is with the second anchor, in the split state
    clusters: Array  # (2, pairs): the anchors' labels
    splits: Array  # (pairs,)
    merges: Array  # (pairs,)
    log_reverse: Array  # (pairs,): log q(merge | split state) − log q(split | merged state)

    def accept(self, key: Array, log_gain: Array) -> Array:
        """Decide each pair, given the log posterior of its split state over its merged one."""
        log_ratio = jnp.where(self.splits, 1, -1).astype(float) * (log_gain + self.log_reverse)
        passed = jnp.log(random.uniform(key, log_gain.shape)) < log_ratio
        return once((self.splits | self.merges) & passed)


def _pick(key: Array, labels: Labels, pairs: int) -> tuple[Array, Array]:
    """Anchors (2, pairs), and whether each pair may go ahead.

    Half the time the second anchor comes from the first's cluster, or splits would be rare. A
    pair that touches an earlier pair's clusters sits out, so all pairs can move at once.
    """
    rows = jnp.arange(len(labels))
    within_key, priority_key = random.split(key)
    within = random.uniform(within_key, (pairs, 1)) < 0.5
    draws = (random.bits(priority_key, (pairs, len(labels))) >> 1).astype(jnp.int32)
    priority = jnp.where(labels[None] >= 0, draws, -1)
    first = priority.argmax(1)
    allowed = (rows[None] != first[:, None]) & (~within | (labels[None] == labels[first][:, None]))
    priority = jnp.where(allowed, priority, -1)
    found = priority.max(1) >= 0
    anchors = jnp.stack([first, jnp.where(found, priority.argmax(1), first)])
    clusters = labels[anchors]
    touches = (clusters[:, None, :, None] == clusters[None, :, None, :]).any((0, 1))

    def admit(index: Array, admitted: Array) -> Array:
        return admitted.at[index].set(~(admitted & touches[index]).any())

    # A lone row with no partner still holds its cluster: no later pair may change its odds.
    return anchors, found & lax.fori_loop(0, pairs, admit, jnp.zeros(pairs, bool))


def pick(key: Array, labels: Labels, pairs: int) -> tuple[Array, Array]:
    """Anchors, and which pairs go ahead, for independent labellings (labellings, rows)."""
    keys = random.split(key, len(labels))
    return once(jax.vmap(lambda key, x: _pick(key, x, pairs))(keys, labels))


def _allot(
    key: Array,
    log_odds: Callable[[Array], Array],
    is_anchor: Array,
    splitting: Array,
    present: Array,
    sizes: Array,
) -> tuple[Array, Array]:
    """Each row's side, drawn if `splitting` and else as at `present`, and the odds that it had.

    Rows are allotted in rounds of growing size, each given the rounds before (Dahl 2003). So a
    merge scores the present split by that split's own clusters, and not by some other division.
    Half the time the rows still waiting count too, by their odds, as in EM: that is the better
    way to find a split, and leaving them out the better way to undo one.
    """
    turn, toss, style = random.uniform(key, (3, *present.shape))
    rounds = jnp.maximum(jnp.floor(_ROUNDS * (1 + jnp.log(turn) / jnp.log(sizes))), 0)
    rounds = jnp.where(is_anchor.any(1), -1, jnp.minimum(rounds, _ROUNDS - 1)).astype(jnp.int32)
    rounds, splitting, present = once((rounds, splitting, present))

    def one_round(step: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        weights, side, odds = carry
        now = once(jnp.nan_to_num(log_odds(weights)))
        share, due, done = jax.nn.sigmoid(now), rounds == step, rounds <= step
        side = jnp.where(due, jnp.where(splitting, toss < share, present), side)
        share, counted = jnp.where(done, side.astype(float), share), done | (style[:, :1] < 0.5)
        weights = jnp.where(counted[:, None], jnp.stack([1 - share, share], 1), 0)
        return weights, side, jnp.where(due, now, odds)

    start = is_anchor.astype(float), is_anchor[:, 1], jnp.zeros(present.shape)
    return lax.fori_loop(jnp.int32(0), jnp.int32(_ROUNDS), one_round, start)[1:]


def propose(
    key: Array, labels: Labels, anchors: Array, active: Array, log_odds: LogOdds
) -> Proposal:
    pairs = active.shape[1]
    clusters = jax.vmap(jnp.take)(labels, anchors)
    same = clusters[:, 0] == clusters[:, 1]
    holds = (labels[:, None, None] == clusters[..., None]) & active[:, None, :, None]
    pair = jnp.where(holds, jnp.arange(pairs, dtype=jnp.int32)[None, None, :, None], -1).max((1, 2))
    rows = jnp.arange(labels.shape[1])[None, None, None]
    is_anchor = ((anchors[..., None] == rows) & holds).any(2)
    pair, is_anchor, pinned = once((pair, is_anchor, is_anchor.any(1)))

    member, present = holds.any(1), holds[:, 1].any(1)
    splitting = (member & same[..., None]).any(1)
    sizes = jnp.where(member, member.sum(2, keepdims=True, dtype=float), 2).max(1)
    side, odds = _allot(key, partial(log_odds, pair), is_anchor, splitting, present, sizes)
    log_side = jnp.where(pinned, 0, jax.nn.log_sigmoid(jnp.where(side, odds, -odds)))
    log_allotment = jnp.where(member, log_side[:, None], 0).sum(2)
    others = (labels >= 0).sum(1, keepdims=True, dtype=float) - 1
    log_anchors = -jnp.log1p(others / jnp.maximum(member.sum(2, dtype=float) - 1, 1))
    log_reverse = log_anchors - log_allotment
    return once(Proposal(pair, side, clusters, active & same, active & ~same, log_reverse))
