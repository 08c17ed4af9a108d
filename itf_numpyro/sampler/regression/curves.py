"""The curves along which some numbers shift the others, and the holes in those drivers."""

import jax.numpy as jnp
from jax import Array, lax
from jax.ops import segment_sum

from itf_numpyro._numerics import once, random
from itf_numpyro.kernels._algebra.matrices import cholesky, invert_lower
from itf_numpyro.kernels._gaussian.curved import CURVE_SCALE, TERMS, Curved, terms
from itf_numpyro.kernels._gaussian.gaussian import Box
from itf_numpyro.kernels._gaussian.regressed import Vectors
from itf_numpyro.sampler.regression.state import Numbers
from itf_numpyro.sampler.state import known_as

_Two = tuple[Vectors, Vectors]


def draw_curves(begun: Array, numbers: Numbers, key: Array, data: Box) -> Numbers:
    """One variable with new holes in its drivers and, if `begun`, new coefficients and scales."""
    keys, before = random.split(key, 3), numbers.family.bend(numbers.box)
    numbers = _scales(keys[1], begun, _coefficients(keys[0], begun, numbers))
    numbers = _holes(keys[2], numbers, data)
    return numbers._replace(offsets=numbers.offsets - before + numbers.family.bend(numbers.box))


def _with(numbers: Numbers, **shared: Array) -> Numbers:
    return numbers._replace(family=numbers.family.replace(shared=numbers.family.shared | shared))


def _coefficients(key: Array, begun: Array, numbers: Numbers) -> Numbers:
    """A term at a time. Those that a driver does not reach come from their prior."""
    family, labels = known_as(Curved, numbers.family), numbers.labels
    basis = family.terms_in(numbers.box).reshape(len(labels), -1)
    basis = once(jnp.where(labels[:, None] < 0, 0, basis))
    reach, prior = (
        jnp.repeat(x, TERMS, 0) for x in (family.reach, family.shared["curve_scales"] ** -2)
    )
    squares = segment_sum(basis**2, labels, len(numbers.means))
    used = jnp.where(squares.sum(1)[:, None, None] > 0, numbers.precisions, 0)
    from_data = jnp.tensordot(squares.T, used, 1) * reach[:, None] * reach[..., None]
    ridge = (prior[..., None] + 1e-6 * from_data) * jnp.eye(family.size)[None]
    roots = invert_lower(cholesky(from_data + ridge))

    def one_term(pulls: Vectors, inputs: tuple[Array, ...]) -> tuple[Vectors, Array]:
        term, old, reach, prior, root, noise = inputs
        step = (root @ (reach * (term @ pulls) - prior * old) + noise) @ root * begun
        pushes = once(used @ (step * reach)).take(labels, 0, mode="clip")
        return pulls - term[:, None] * pushes, old + step

    old = family.shared["curves"].reshape(reach.shape)
    inputs: tuple[Array, ...] = basis.T, old, reach, prior, roots, random.normal(key, old.shape)
    pulls, new = lax.scan(one_term, numbers.pulls, inputs)
    return _with(numbers._replace(pulls=pulls), curves=new.reshape(-1, TERMS, family.size))


def _scales(key: Array, begun: Array, numbers: Numbers) -> Numbers:
    """As for the effects. Gamma variates of whole shapes are sums of exponentials."""
    curves, scales = (numbers.family.shared[x] for x in ("curves", "curve_scales"))
    exponentials = -jnp.log(random.uniform(key, (1 + (TERMS + 1) // 2, *scales.shape)))
    rates = exponentials[0] / (CURVE_SCALE**-2 + scales**-2) + (curves**2).sum(1) / 2
    variances = jnp.clip(rates / exponentials[1:].sum(0), 1e-12, 1e6)
    return _with(numbers, curve_scales=jnp.where(begun, jnp.sqrt(variances), scales))


def _holes(key: Array, numbers: Numbers, data: Box) -> Numbers:
    """A Metropolis step, whose proposal is the hole's conditional were the offset to stand."""
    family, labels = known_as(Curved, numbers.family), numbers.labels

    def one_driver(carry: _Two, inputs: tuple[Array, ...]) -> tuple[_Two, None]:
        (scores, pulls), (axis, curves, missing, uniforms) = carry, inputs
        # The errors move along the driver's own axis, and against each term's curve.
        directions = jnp.concatenate([axis[None], -curves])
        pushes = once(jnp.einsum("kab,tb->tka", numbers.precisions, directions))
        root = jnp.sqrt(jnp.maximum(pushes[0] @ axis, 1e-30)).take(labels, mode="clip")
        score, noise = scores @ axis, random.to_normal(uniforms[0])
        step = once(jnp.where(missing, (noise - pulls @ axis / root) / root, 0))
        amounts = once(jnp.concatenate([step[:, None], terms(score + step) - terms(score)], 1))
        each = zip(amounts.T, pushes, strict=True)
        push = once(sum(x[:, None] * own.take(labels, 0, mode="clip") for x, own in each))
        back = (pulls + push) @ axis / root - step * root
        log_ratio = (noise**2 - back**2) / 2 - ((amounts @ directions) * (pulls + push / 2)).sum(1)
        moves = once(missing & (jnp.log(uniforms[1]) < log_ratio))[:, None]
        scores += jnp.where(moves, step[:, None] * axis[None], 0)
        return (scores, pulls + jnp.where(moves, push, 0)), None

    drivers = jnp.asarray(family.drivers)
    missing = (drivers @ (~data.seen).T.astype(float) > 0) & (labels >= 0)[None]
    curves = family.shared["curves"] * family.reach[:, None]
    inputs: tuple[Array, ...] = (
        drivers,
        curves,
        missing,
        random.uniform(key, (len(curves), 2, len(labels))),
    )
    scores, pulls = lax.scan(one_driver, (numbers.scores, numbers.pulls), inputs)[0]
    return numbers._replace(scores=scores, pulls=pulls, box=family.box_of(data, (scores,)))
