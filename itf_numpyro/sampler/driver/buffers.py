"""The sizes that programs are compiled for: rows, and room for labels."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from itf_numpyro.kernels import Kernel
from itf_numpyro.kernels._local.parents import all_local
from itf_numpyro.results.chain import Sizes
from itf_numpyro.sampler.layout import head_for
from itf_numpyro.sampler.state import Problem

_LARGEST = 2**28  # numbers in a table of lower weights


def padded_rows(rows: int) -> int:
    """One of a few sizes, so that tables of nearly one length share their compiled code.

    A small table's time hardly depends on its rows, so its steps are the widest.
    """
    octave = 1 << max(rows - 1, 1).bit_length() - 1
    step = (
        octave
        if rows <= 256
        else octave // 2
        if rows <= 1024
        else octave // (4 if rows <= 4096 else 8)
    )
    return -(-rows // step) * step


def first_sizes(rows: int, kernels: Mapping[Hashable, Kernel]) -> Sizes:
    """Working buffers that most tables of this size never outgrow."""
    if all_local(kernels):  # it is the categories that call for top clusters
        many = sum(kernel.kind == "category" for kernel in kernels.values()) > 4
        if rows < 2000:
            return Sizes(64 if many else 48, 32)
        return Sizes(64, 40 if rows < 20_000 else 64 if rows < 40_000 else 96)
    return Sizes(48, 64) if rows < 2000 else Sizes(80, 48)


def grown(problem: Problem, sizes: Sizes, needs: np.ndarray) -> Sizes:
    variables = sum(stack.size for stack in problem.stacks)
    # Each new size is compiled, which costs a small problem more than idle slots do. But a chain
    # with a regression that needs more room goes on needing it, so it takes the size that the
    # warm-up will settle on.
    lasting = bool(problem.design.numbers)
    if problem.num_rows * variables * sizes.top < 2**16 and not lasting:
        sizes = Sizes(4 * sizes.top, 4 * sizes.lower)
    else:
        sizes = doubled(sizes, needs > sizes)
    if sizes.top * sizes.lower * variables > _LARGEST:
        raise MemoryError(
            f"The chain needs room for {max(sizes)} clusters, which will not fit in memory. "
            "Give alpha and beta smaller values or priors."
        )
    return sizes


def doubled(sizes: Sizes, where: ArrayLike) -> Sizes:
    return Sizes(*np.where(where, 2 * np.array(sizes), sizes).tolist())


def fitted_head(sizes: Sizes, labels: Sequence[np.ndarray]) -> np.ndarray:
    """How many labels to keep open: at the lower level, those in use and a few more.

    `labels` are (variables, rows) for each chain. A lone row far out does not count.
    """
    shared = [np.flatnonzero(np.bincount(x[x >= 0]) > 1) for own in labels for x in own]
    largest = max((used.max(initial=0) for used in shared), default=0)
    return np.minimum(head_for(sizes), [sizes.top, max(10, largest + 5)]).astype(np.int32)
