import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import itf_numpyro as itf
from itf_numpyro.columns.collection import Columns
from itf_numpyro.tables.choose import choose_kernels
from itf_numpyro.tables.joining import LARGEST_APART, related, together
from itf_numpyro.tables.table import Table
from tests.tools.fits import unstarted
from tests.tools.monte_carlo import assert_mean

pytestmark = pytest.mark.quick

rng = np.random.default_rng(0)
FACTOR = rng.normal(size=(300, 1))
TABLE = pd.DataFrame(
    np.c_[np.exp(FACTOR + rng.normal(size=(300, 3))), rng.normal(size=300)], columns=list("abcd")
)


def groups(kernels):
    return [set(kernel.columns or [name]) for name, kernel in kernels.items()]


def test_related_columns_join_whatever_their_order_and_units():
    assert groups(choose_kernels(Columns.of(TABLE), {}, True)) == [set("abc"), {"d"}]
    assert groups(choose_kernels(Columns.of(-1000 * TABLE[list("dcab")]), {}, True)) == [
        {"d"},
        set("abc"),
    ]


def test_a_named_kernel_is_neither_grouped_nor_transformed():
    named = itf.kernels.Normal()
    kernels = choose_kernels(Columns.of(TABLE), {"a": named}, True)
    assert kernels["a"] is named
    assert groups(kernels) == [{"a"}, set("bc"), {"d"}]


def test_group_false_keeps_a_variable_per_column():
    assert list(choose_kernels(Columns.of(TABLE), {}, False)) == list("abcd")


def test_under_local_dependence_all_numbers_are_one_variable_that_answers_to_old_names():
    frame = TABLE.assign(kind=np.where(FACTOR[:, 0] > 0, "u", "v"))
    table = Table.resolve(
        Columns.of(frame), choose_kernels(Columns.of(frame), {}, True, local=True)
    )
    assert groups(table.kernels) == [set("abcd"), {"kind"}]
    assert table.kernels["a + b + c + d"].parents == ("kind",)
    assert table.variable_of("a + b + c") == "a + b + c + d"
    assert table.columns_named("a + b + c") == list("abc")
    for local, parents in ((False, None), (True, ())):
        numbers = {"all": table.kernels["a + b + c + d"]}
        assert (
            choose_kernels(Columns.of(TABLE), numbers, True, local=local)["all"].parents == parents
        )


@pytest.mark.parametrize(("rows", "columns", "largest"), [(1000, 300, 48), (20, 100, 16)])
def test_many_numbers_go_in_groups_of_a_bounded_size(rows, columns, largest):
    found = together(rng.normal(size=(rows, 1)) + rng.normal(size=(rows, columns)))
    assert max(map(len, found)) == largest
    assert len(found) == -(-columns // largest)
    assert sorted(index for group in found for index in group) == list(range(columns))


def test_categories_are_linked_where_the_evidence_is_clear_and_a_huge_one_takes_no_part():
    first, unrelated = rng.integers(3, size=(2, 4000))
    frame = pd.DataFrame({"first": first, "unrelated": unrelated, "huge": np.arange(4000) // 2})
    frame["copy"] = pd.Categorical(np.where(rng.random(4000) < 0.5, first, 0), ordered=True)
    chosen = choose_kernels(Columns.of(frame.astype("category")), {}, True, local=True)
    found = {name: kernel.parents for name, kernel in chosen.items()}
    assert found == {"first": (), "unrelated": (), "huge": None, "copy": ("first",)}


@pytest.mark.parametrize(
    ("parents", "message"),
    [({"x": ["z"]}, "'x' has the parent 'z'"), ({"x": ["y"], "y": ["x"]}, "go in a circle")],
)
def test_parents_that_cannot_be_are_named(parents, message):
    kernels = {
        name: itf.kernels.Categorical(centred=True, parents=parents.get(name)) for name in "xy"
    }
    with pytest.raises(ValueError, match=message):
        itf.fit({"x": ["a", "b"], "y": ["a", "b"]}, kernels)


def test_groups_stop_at_the_largest_size():
    found = related(FACTOR + rng.normal(size=(300, 20)))
    assert max(map(len, found)) == LARGEST_APART
    assert sorted(index for group in found for index in group) == list(range(20))


@pytest.mark.parametrize(("model", "holds_the_link"), [(2, False), (1, True)])
def test_a_links_prior_does_not_hold_the_link(model, holds_the_link):
    first = np.arange(400) % 2
    frame = pd.DataFrame({"a": first, "b": first ^ (np.arange(400) < 40)}).astype("category")
    kernels = unstarted(frame, default_model=model).table.kernels.values()
    (family,) = [jax.tree.map(jnp.asarray, x.family()) for x in kernels if x.parents]
    family = family.at_beta(1.0, family.shared)
    keys = jax.random.split(jax.random.key(0), 2000)
    probs = jax.vmap(lambda key: family.sample_prior(key, 1)["probs"][0])(keys)
    gaps = np.asarray(probs[:, 0, 0] - probs[:, 1, 0])
    assert_mean(gaps, 0.8 * 200 / 202 if holds_the_link else 0)


@pytest.mark.parametrize(
    ("values", "options", "kind"),
    [
        ([0, 1], {}, "category"),
        ([0.0, 1.0, np.nan], {}, "category"),
        ([0, 1, 2], {}, "number"),
        ([0], {}, "number"),
        ([0, 1], {"types": {"event": "number"}}, "number"),
        ([0, 1], {"default_model": 1}, "number"),
    ],
)
def test_0_and_1_are_a_yes_or_no_unless_told_otherwise(values, options, kind):
    frame = pd.DataFrame({"event": np.resize(values, 60), "x": np.sin(range(60))})
    assert unstarted(frame, **options).table.kernel_of("event").kind == kind
