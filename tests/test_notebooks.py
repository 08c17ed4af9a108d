"""The notebooks' cells, run in order with short chains."""

import json
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import networkx as nx
import pytest

import itf_numpyro as itf

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
SHORT = {"lengths": {"num_warmup": 40, "num_samples": 30, "num_chains": 2}, "least_links": 1}


def write_blogs(path):
    """Generated blogs in the form of the real ones, which are not ours to ship."""
    graph = nx.DiGraph(nx.planted_partition_graph(2, 15, 0.5, 0.05, seed=0, directed=True).edges)
    for node, fields in graph.nodes.items():
        fields.update(
            value=node // 15, source=["Directory", "Directory,Manual", "Manual"][node % 3]
        )
    nx.write_gml(graph, path)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_has_its_outputs_and_runs(path, tmp_path, monkeypatch):
    cells = [cell for cell in json.loads(path.read_text())["cells"] if cell["cell_type"] == "code"]
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))

    monkeypatch.chdir(tmp_path)
    write_blogs("polblogs.gml")
    names = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", itf.ConvergenceWarning)
        warnings.filterwarnings("ignore", module="arviz")  # of Pareto shapes, from so few draws
        for cell in cells:
            exec("".join(cell["source"]), names)
            if "parameters" in cell["metadata"].get("tags", ()):
                names |= SHORT
    plt.close("all")
    assert names["post"].idata.posterior.sizes["draw"] == 30
