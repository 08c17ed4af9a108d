import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from itf_numpyro.tables.choose import choose_kernels
from itf_numpyro.tables.groups import LARGEST_GROUP, related

pytestmark = pytest.mark.quick

rng = np.random.default_rng(0)
FACTOR = rng.normal(size=(300, 1))
TABLE = pd.DataFrame(
    np.c_[np.exp(FACTOR + rng.normal(size=(300, 3))), rng.normal(size=300)], columns=list("abcd")
)


def groups(kernels):
    return [set(kernel.columns or [name]) for name, kernel in kernels.items()]


def test_related_columns_join_whatever_their_order_and_units():
    assert groups(choose_kernels(TABLE, {}, True)) == [set("abc"), {"d"}]
    assert groups(choose_kernels(-1000 * TABLE[list("dcab")], {}, True)) == [{"d"}, set("abc")]


def test_a_named_kernel_is_neither_grouped_nor_transformed():
    named = itf.kernels.Normal()
    kernels = choose_kernels(TABLE, {"a": named}, True)
    assert kernels["a"] is named
    assert groups(kernels) == [{"a"}, set("bc"), {"d"}]


def test_group_false_keeps_a_variable_per_column():
    assert list(choose_kernels(TABLE, {}, False)) == list("abcd")


def test_groups_stop_at_the_largest_size():
    found = related(FACTOR + rng.normal(size=(300, 20)))
    assert max(map(len, found)) == LARGEST_GROUP
    assert sorted(index for group in found for index in group) == list(range(20))
