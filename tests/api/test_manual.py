"""The snippets of the README and the manual, run in order on each page with short chains.

A page's own names come first. `GIVEN` has those that it leaves to the reader, such as their table.
"""

import re
import shlex
import warnings
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import numpyro.infer
import pandas as pd
import pytest

import itf_numpyro as itf
from itf_numpyro import cli
from itf_numpyro.tables import defaults
from tests.test_docstrings import SHORT, fitted

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def noise(*columns, rows=60):
    values = np.random.default_rng(0).normal(size=(rows, len(columns)))
    return pd.DataFrame(values, columns=columns)


def for_rules():
    table = itf.datasets.households(60)[["adults", "children", "people", "smokes", "per_day"]]
    joined = pd.Timestamp("2024-01-01") + pd.to_timedelta(range(0, 120, 2), "D")
    more = {"cover": np.linspace(0, 100, 60), "joined": joined, "left": joined + pd.Timedelta("9D")}
    return {"table": table.assign(**more)}


def for_tables():
    table = noise("income", "rating").round(1).assign(order=range(60), wave=[1, 2] * 30)
    born = [f"0{1 + x % 9}/0{1 + x % 7}/1980" for x in range(60)]
    return {"table": table.assign(born=born, party=["left", "right", "refused"] * 20)}


def for_defaults():
    markers = [f"m{x}" for x in range(12)]
    return {"markers": markers, "table": noise(*markers).assign(diagnosis=["a", "b"] * 30)}


def for_objects():
    table = noise("fat", "wind").mul([10, 40]).add([30, 180])
    curves = np.sin(np.outer(table["fat"] / 30, np.linspace(0, 3, 20))) + noise(*range(20)) / 20
    return {"table": table.assign(spectrum=list(curves.to_numpy()))}


def for_large_tables():
    itf.datasets.customers().to_parquet("table.parquet")
    return {}


GIVEN = {
    "defaults": for_defaults,
    "large-tables": for_large_tables,
    "objects": for_objects,
    "rules": for_rules,
    "tables": for_tables,
}


@pytest.fixture(autouse=True)
def _short_runs_in_an_empty_folder(tmp_path, monkeypatch):
    class MCMC(numpyro.infer.MCMC):
        def __init__(self, kernel, **options):
            short = {"num_warmup": 20, "num_samples": 20, "num_chains": 1, "progress_bar": False}
            super().__init__(kernel, **options | short)

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(defaults, "first_lengths", lambda *_: dict(SHORT))
    monkeypatch.setattr(numpyro.infer, "MCMC", MCMC)
    monkeypatch.setattr(jax.distributed, "initialize", lambda: None)  # there is one host
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the chains are short
        yield
    plt.close("all")


@pytest.mark.parametrize("page", [x for x in PAGES if snippets(x, "python")], ids=lambda x: x.stem)
def test_a_page_s_python_runs(page):
    names = {"itf": itf, "np": np, "pd": pd, "table": itf.datasets.customers(), "post": fitted()}
    names |= GIVEN.get(page.stem, dict)()
    for number, snippet in enumerate(snippets(page, "python"), 1):
        exec(compile(snippet, f"{page.name}, snippet {number}", "exec"), names)


def test_the_commands_run(capsys):
    for name in ("survey.csv", "new.csv"):
        itf.datasets.customers().to_csv(name, index=False)
    lines = [line for page in PAGES for x in snippets(page, "(?:ba)?sh") for line in x.splitlines()]
    commands = [shlex.split(x, comments=True)[1:] for x in lines if x.startswith("itf-numpyro ")]
    assert len(commands) > 5
    for command in commands:
        short = ["10" if x == "2000" else x for x in command]  # further draws
        assert cli.main(short) == 0, capsys.readouterr().err
    assert Path("filled.csv").exists()
