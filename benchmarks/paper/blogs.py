"""105 political blogs: a network, each blog's leaning, and the seven sources of that label.

Data: Lada Adamic and Natalie Glance, "The political blogosphere and the 2004 US election" (2005),
as `polblogs.gml` from Mark Newman's collection of network data.
"""

import argparse
import time
import warnings
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import itf_numpyro as itf

LEANINGS = {"liberal": "#2a6fbb", "conservative": "#c8402f"}
# The paper does not list its 105 blogs. This many distinct links, in and out, gives 105.
LEAST_LINKS = {105: 92, 1490: 0}
SWEEPS = 4000


def read(path: Path, least_links: int) -> tuple[pd.DataFrame, nx.DiGraph]:
    text = path.read_text().replace("graph [", "graph [ multigraph 1", 1)  # links repeat
    graph = nx.DiGraph(nx.parse_gml(text, label="id"))
    graph = graph.subgraph(node for node, links in graph.degree if links >= least_links)
    blogs = pd.DataFrame.from_dict(dict(graph.nodes), orient="index").sort_index()
    table = blogs["source"].str.get_dummies(",").astype(bool)
    table.insert(0, "leaning", pd.Categorical.from_codes(blogs["value"], list(LEANINGS)))
    return table, graph


def kernels_for(table: pd.DataFrame, graph: nx.DiGraph) -> dict[str, itf.kernels.Kernel]:
    links = itf.kernels.Network(graph=graph)
    return dict.fromkeys(table, itf.kernels.Categorical()) | {"links": links}


def draw(posterior: itf.Posterior, table: pd.DataFrame, graph: nx.DiGraph, path: Path) -> None:
    """The paper's three figures: leanings, the best iterate's clusters, and co-clustering."""
    best = posterior.partition("links", method="likelihood")
    colours = {
        "leaning": table["leaning"].map(LEANINGS).tolist(),
        "cluster in the best iterate": [f"C{label % 10}" for label in best],
    }
    graph = graph.subgraph(node for node, links in graph.degree if links).to_undirected()
    places, size = nx.spring_layout(graph, seed=0), 4000 / len(table)
    figure = Figure((13, 4.4), layout="constrained")
    *maps, matrix = figure.subplots(1, 3)
    for ax, (title, own) in zip(maps, colours.items(), strict=True):
        shades = pd.Series(own, table.index)[list(graph)].tolist()
        nx.draw_networkx_edges(graph, places, width=0.2, alpha=0.25, ax=ax)
        nx.draw_networkx_nodes(graph, places, node_size=size, node_color=shades, ax=ax)
        ax.set_title(title)
        ax.set_axis_off()
    order = np.lexsort((best, table["leaning"].cat.codes.groupby(best).transform("mean")))
    matrix.imshow(posterior.coclustering("links")[np.ix_(order, order)], "Greys", vmin=0, vmax=1)
    rows, margin = np.arange(len(table)), -0.03 * len(table)
    leaning, cluster = (np.array(own)[order] for own in colours.values())
    matrix.bar(rows, margin, 1, -0.5, color=leaning)
    matrix.barh(rows, margin, 1, -0.5, color=cluster)
    matrix.set(xlim=(margin, len(table)), ylim=(len(table), margin))
    matrix.set_title("probability of sharing a cluster")
    matrix.set_axis_off()
    figure.savefig(path, dpi=90)


def study(path: Path, out: Path) -> None:
    table, graph = read(path, LEAST_LINKS[105])
    began, kernels = time.perf_counter(), kernels_for(table, graph)
    lengths = {"num_warmup": SWEEPS // 2, "num_samples": 100, "sweeps_per_draw": SWEEPS // 100}
    posterior = itf.fit(table, kernels, **lengths, num_chains=4, num_states=200, progress_bar=False)
    print(f"\n{len(table)} blogs, {graph.size()} links, {time.perf_counter() - began:.0f} s")
    print(posterior.summary().loc[["total_log_likelihood", "num_clusters[links]"]].to_string())

    blogs = pd.DataFrame(
        {
            "leaning": table["leaning"],
            "cluster": posterior.partition("links", method="likelihood"),
            "links in": dict(graph.in_degree),
            "links out": dict(graph.out_degree),
            "conservative": posterior.predict("leaning")["conservative"],
        }
    )
    clusters = blogs.groupby("cluster")
    profiles = pd.crosstab(blogs["cluster"], blogs["leaning"])
    profiles = profiles.join(clusters[["links in", "links out"]].mean())
    profiles["density within"] = [nx.density(graph.subgraph(own.index)) for _, own in clusters]
    print(profiles.round(2).to_string())

    together = posterior.coclustering("links")[np.triu_indices(len(table), 1)]
    firm = np.mean(abs(together - 0.5) > 0.4)
    print(f"pairs whose co-clustering is below 0.1 or above 0.9: {firm:.3f}")
    against = (blogs["conservative"] > 0.5) != (blogs["leaning"] == "conservative")
    linked = blogs["links in"] + blogs["links out"] > 0
    print(f"predicted against their label: {against.sum()}; with any link: {against[linked].sum()}")
    print(f"probability below 0.1 or above 0.9: {(abs(blogs['conservative'] - 0.5) > 0.4).sum()}")
    print(posterior.dependence().query("b == 'links' or a == 'links'").round(3).to_string())
    blogs.to_csv(out / "blogs-105.csv", index_label="id")
    draw(posterior, table, graph, out / "blogs-105.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gml", type=Path, help="the path of polblogs.gml")
    parser.add_argument(
        "--out", type=Path, default=Path("itf-blogs"), help="for figures and tables"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", itf.ConvergenceWarning)
    options.out.mkdir(parents=True, exist_ok=True)
    study(options.gml, options.out)


if __name__ == "__main__":
    main()
