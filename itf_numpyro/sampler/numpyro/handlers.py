"""What the effect handlers around a mixture would do to its sites.

The sampler makes those sites itself, so it can honour a new name and nothing else.
"""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from itf_numpyro._numerics import is_traced
from itf_numpyro.model import Statement

#: What NumPyro's handlers pass on about a site, and what a trace keeps of it.
Message = dict[str, Any]

_WATCHED = ("type", "fn", "value", "scale", "is_observed", "stop")
_CURES = {
    "plate": "The mixture makes its own plate over rows.",
    "scale": "Repeat or drop rows instead of weighting them.",
    "mask": "Mark what to leave out with NaN.",
    "uncondition": "Use Predictive to simulate.",
}
_stack = threading.RLock()


@contextmanager
def running_model() -> Iterator[None]:
    """For code that runs a user's model: in one thread at a time, since all threads share NumPyro's
    stack of handlers, and with products that a GPU or a TPU does not round."""
    with _stack, jax.default_matmul_precision("highest"):
        yield


class MaskingHoles(Messenger):
    """Once it is `on`, a NaN in an observed site is a hole, and has no term in the likelihood."""

    on = False

    def process_message(self, message: Message) -> None:
        if not self.on or message["type"] != "sample" or not message["is_observed"]:
            return
        value, law, undone = message["value"], message["fn"], 0
        value = value if isinstance(value, jax.Array) else np.asarray(value, float)
        # What depends on other sites is no data, and its NaN is a fault.
        if is_traced(value) or not (holes := np.isnan(np.asarray(value))).any():
            return
        while isinstance(law, dist.Independent):
            law, undone = law.base_dist, undone + law.reinterpreted_batch_ndims
        axes = tuple(range(-law.event_dim, 0))
        if (holes.any(axes) != holes.all(axes)).any():
            raise ValueError(
                f"The site {message['name']!r} has a vector that is partly missing. Write its "
                "entries as sites of their own, each given the earlier ones."
            )
        kind = int if law.support.is_discrete else float
        message["observed"] = np.asarray(value)
        message["value"] = np.nan_to_num(message["observed"]).astype(kind)
        message["fn"] = law.mask(~holes.any(axes)).to_event(undone)


def prefix_under(around: Sequence[Messenger], statement: Statement) -> str:
    """What `scope` puts before the mixture's sites. A handler that does more to one is refused."""
    acting = [x for x in around if type(x) not in (handlers.seed, handlers.trace)]
    prefix = ""
    for name in _site_names(statement) if acting else ():
        message = _message(name, observed=name == statement.name)
        for handler in reversed(acting):
            before = dict(message)
            try:
                handler.process_message(message)
                changed = any(message.get(key) is not before.get(key) for key in _WATCHED)
            except Exception:  # it tried to act on a site that it cannot handle
                changed = True
            if changed or message["cond_indep_stack"] or isinstance(handler, handlers.collapse):
                kind = type(handler).__name__
                raise ValueError(
                    f"SliceGibbs cannot fit a mixture inside a {kind} that acts on its site "
                    f"{before['name']!r}. " + _CURES.get(kind, "Apply it to your own sites only.")
                )
        prefix = message["name"].removesuffix(name)
    return prefix


def _site_names(statement: Statement) -> Iterator[str]:
    yield from (statement.name, statement.site("factors"), statement.site("alpha"))
    for variable, kernel in statement.kernels.items():
        yield from (statement.site(variable, x) for x in ("beta", "shared", "kappa", "spare_dof"))
        yield from (statement.site(variable, "atom", x) for x in kernel.family().atom_shapes(1))


def _message(name: str, observed: bool) -> Message:
    """What `numpyro.sample` would send."""
    return {
        "type": "sample",
        "name": name,
        "fn": dist.Normal(),
        "args": (),
        "kwargs": {"rng_key": jax.random.key(0), "sample_shape": ()},
        "value": np.zeros(()) if observed else None,
        "scale": None,
        "is_observed": observed,
        "intermediates": [],
        "cond_indep_stack": [],
        "infer": {},
    }
