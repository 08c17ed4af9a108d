"""Special functions in forms that keep their precision in float32."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_FAR = -9.0  # beyond it, the normal's tail is taken as exponential
_NARROW = 0.02  # below it, the normal's density is taken as flat over an interval


def _stirling_series(x: Array) -> Array:
    inverse = 1 / x
    return LOG_ROOT_TWO_PI + inverse * (1 / 12 - inverse**2 * (1 / 360 - inverse**2 / 1260))


@jax.jit
def log_gamma(x: Array) -> Array:
    """log Γ of positive numbers. In float32, two logs give as many digits as XLA's slower form."""
    x = jnp.asarray(x, float)
    if x.dtype != jnp.float32:
        return lax.lgamma(x)
    small = jnp.minimum(x, 4)
    raised = jnp.where(x < 4, x + 4, x)
    passed = jnp.where(x < 4, small * (small + 1) * (small + 2) * (small + 3), 1)
    logs = (raised - 0.5) * jnp.log(raised) - raised + _stirling_series(raised) - jnp.log(passed)
    return jnp.where(x == 1, 0, logs)  # exactly, so that a buffer's empty slots add nothing


@jax.jit
def stirling_remainder(x: Array) -> Array:
    """log Γ(x) − (x − ½) log x + x, which stays near ½ log 2π however large x is."""
    small = jnp.minimum(x, 10)
    exact = log_gamma(small) - (small - 0.5) * jnp.log(small) + small
    return jnp.where(x < 10, exact, _stirling_series(jnp.maximum(x, 10)))


def log_gamma_ratio(x: Array, shift: Array) -> Array:
    """log Γ(x + shift) − log Γ(x), without the cancellation of two large terms."""
    leading = (x - 0.5) * jnp.log1p(shift / x) + shift * (jnp.log(x + shift) - 1)
    return leading + stirling_remainder(x + shift) - stirling_remainder(x)


def _mirrored(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The interval or its mirror image, whichever lies lower, where Φ is precise."""
    flip = low + high > 0
    return jnp.where(flip, -high, low), jnp.where(flip, -low, high), jnp.where(flip, -1.0, 1.0)


def _cdf(x: Array) -> Array:
    return 0.5 * lax.erfc(-x * math.sqrt(0.5))


@jax.jit
def normal_interval(low: Array, width: Array) -> tuple[Array, Array, Array]:
    """A standard normal on an interval: its log average density, its mean and its variance.

    A width of zero gives the density at the point.
    """
    narrow = width * (1 + jnp.abs(low)) < _NARROW
    wide = jnp.where(narrow, 1, width)
    a, b, sign = _mirrored(low, low + wide)
    far = b < _FAR

    near_a, near_b = jnp.where(far | narrow, -1, a), jnp.where(far | narrow, 0, b)
    mass = _cdf(near_b) - _cdf(near_a)
    at_a, at_b = (jnp.exp(-x * x / 2 - LOG_ROOT_TWO_PI) / mass for x in (near_a, near_b))
    mean = at_a - at_b
    variance = jnp.clip(1 + near_a * at_a - near_b * at_b - mean**2, 0, 1)

    rate = -jnp.minimum(b, _FAR)
    rate = rate + 1 / rate
    mass = jnp.where(far, -jnp.expm1(-rate * wide) / rate, mass)
    span = jnp.minimum(rate * wide, 30)
    mean = jnp.where(far, b - (1 - span / jnp.expm1(span)) / rate, mean)

    variance = jnp.where(far, (1 - (span / 2 / jnp.sinh(span / 2)) ** 2) / rate**2, variance)
    middle = low + width / 2
    point = jnp.where(narrow, middle, b)
    log_density = jnp.where(narrow | far, -point * point / 2 - LOG_ROOT_TWO_PI, 0)
    return (
        log_density + jnp.where(narrow, 0, jnp.log(mass / wide)),
        jnp.where(narrow, middle, sign * mean),
        jnp.where(narrow, width**2 / 12, variance),
    )


@jax.jit
def log_normal_mass(low: Array, high: Array) -> Array:
    """The log probability of [low, high] under a standard normal, for an interval that is wide."""
    a, b, _ = _mirrored(low, high)
    far, rate = b < _FAR, -jnp.minimum(b, _FAR)
    rate = rate + 1 / rate
    mass = jnp.where(far, -jnp.expm1(rate * (a - b)) / rate, _cdf(b) - _cdf(a))
    return jnp.log(jnp.maximum(mass, 1e-37)) + jnp.where(far, -b * b / 2 - LOG_ROOT_TWO_PI, 0)


@jax.jit
def truncated_normal(uniforms: Array, low: Array, high: Array) -> Array:
    """Standard normal draws within [low, high], by inversion."""
    a, b, sign = _mirrored(low, high)
    below = _cdf(a)
    inverted = ndtri(jnp.clip(below + uniforms * (_cdf(b) - below), 1e-30, 1 - 6e-8))
    rate = -jnp.minimum(b, _FAR)
    tail = b + jnp.log1p(uniforms * jnp.expm1(rate * (a - b))) / rate
    return sign * jnp.clip(jnp.where(b < _FAR, tail, inverted), a, b)
