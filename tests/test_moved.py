"""The paths that a released manual or a user's pickle gives still lead to their classes."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from itf_numpyro.results.chain import Sizes
from itf_numpyro.sampler.layout import head_for
from itf_numpyro.storage.package_forms import SAVED_CLASSES
from itf_numpyro.tables.table import Table

pytestmark = [pytest.mark.quick, pytest.mark.both_stacks]


@pytest.mark.parametrize(
    "path",
    [
        "kernels._shared.margins.Margin",
        "kernels._shared.ranges.Range",
        "kernels.image.Completed",
        "kernels.normal.MultivariateNormal",
        "results.record.Settings",
        "results.states.States",
        "sampler.state.Chain",
        "sampler.state.Effects",
        "sampler.state.Sizes",
        "tables.embeddings.Embedding",
    ],
)
def test_a_pickle_finds_a_class_where_a_release_had_it(path):
    module, _, name = f"itf_numpyro.{path}".rpartition(".")
    assert pickle.Unpickler(io.BytesIO()).find_class(module, name) is SAVED_CLASSES[name]


def test_pooled_results_are_where_the_released_manual_put_them():
    from itf_numpyro.queries.pooling import Pooled

    assert isinstance(itf.pool([([1.0], [[1.0]]), ([2.0], [[1.0]])]), Pooled)
    assert itf.queries.pooling.pool is itf.pool


def test_a_pickled_imputer_from_before_types_has_its_parameters():
    imputer = itf.Imputer()
    del imputer.types, imputer.missing
    assert imputer.get_params() == itf.Imputer().get_params()


@pytest.mark.parametrize("head", [head_for(Sizes(16, 16)), np.full(2, 5)])
def test_a_pickled_sampler_keeps_its_room_and_its_head(head):
    sampler = itf.SliceGibbs.__new__(itf.SliceGibbs)
    sampler.__setstate__({"max_clusters": 16, "_head": head})
    assert sampler.max_clusters == 16
    assert sampler._room.head.tolist() == head.tolist()


def test_a_pickled_table_that_held_a_frame_gets_its_columns():
    table = Table.__new__(Table)
    table.__setstate__(
        {"frame": pd.DataFrame({"x": [1.5, 2]}), "kernels": {"x": itf.kernels.Normal()}}
    )
    assert table.values("x").tolist() == [1.5, 2]
