"""Random draws, special functions and pytrees, which know nothing of the model."""

from itf_numpyro._numerics.axes import (
    ByCluster,
    Cells,
    Labels,
    Lower,
    Number,
    Numbers,
    PerCluster,
    PerRow,
    PerTop,
)
from itf_numpyro._numerics.fusion import add_up, afresh, largest, on_cpu, once, product
from itf_numpyro._numerics.pytree import Code, Pytree, is_traced, namespace, static
