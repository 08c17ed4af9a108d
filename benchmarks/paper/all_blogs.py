"""All 1,490 political blogs, over many chains: what they agree on, and what they do not."""

import argparse
import warnings
from itertools import combinations
from pathlib import Path
from typing import NamedTuple

import networkx as nx
import numpy as np
import pandas as pd
from sklearn.metrics import adjusted_rand_score

import itf_numpyro as itf
from benchmarks.paper.blogs import LEAST_LINKS, kernels_for, read


class Answers(NamedTuple):
    """Of one chain, for the blogs that have a link."""

    clusters: pd.Series
    conservative: pd.Series  # the probability, given the blog's links and sources
    figures: dict[str, float]


def one_chain(table: pd.DataFrame, graph: nx.DiGraph, seed: int, sweeps: int) -> Answers:
    lengths = {"num_warmup": sweeps, "num_samples": 25, "sweeps_per_draw": sweeps // 50}
    start = {"init": ("one", "spread")[seed % 2], "seed": seed, "num_chains": 1}
    post = itf.fit(table, kernels_for(table, graph), **lengths, **start, progress_bar=False)
    linked = sorted(node for node, links in graph.degree if links)
    clusters, leaning = post.partition("links")[linked], table["leaning"][linked]
    conservative = post.predict("leaning")["conservative"][linked]
    figures = {
        "log-likelihood": float(post.idata.posterior["total_log_likelihood"].mean()),
        "clusters": clusters.nunique(),
        "in a cluster of their leaning": pd.crosstab(clusters, leaning).max(axis=1).sum(),
        "predicted against their label": (
            (conservative > 0.5) != (leaning == "conservative")
        ).sum(),
        "mi of leaning and links": post.dependence(["leaning", "links"])["mi"].item(),
    }
    print(seed, pd.Series(figures).round(3).to_dict(), flush=True)
    return Answers(clusters, conservative, figures)


def agreement(chains: list[Answers], leaning: pd.Series) -> dict[str, object]:
    conservative = pd.concat([x.conservative for x in chains], axis=1)
    wrong = (conservative > 0.5).ne(leaning[conservative.index] == "conservative", axis=0)
    labels, pairs = [x.clusters.to_numpy() for x in chains], np.triu_indices(len(wrong), 1)
    together = np.mean([(x[:, None] == x)[pairs] for x in labels], 0)
    indices = [adjusted_rand_score(*pair) for pair in combinations(labels, 2)]
    return {
        "blogs with a link": len(wrong),
        "with their label in every chain": (~wrong).all(axis=1).sum(),
        "against it in every chain": wrong.all(axis=1).sum(),
        "sd of a blog's probability over chains, rms": conservative.var(axis=1).mean() ** 0.5,
        "adjusted Rand index of two chains": np.quantile(indices, [0, 0.5, 1]).round(2),
        "pairs that no chain joins": np.mean(together == 0),
        "pairs that every chain joins": np.mean(together == 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gml", type=Path, help="the path of polblogs.gml")
    parser.add_argument("--chains", type=int, default=16)
    parser.add_argument("--sweeps", type=int, default=800, help="of warm-up; half as many follow")
    options = parser.parse_args()
    warnings.simplefilter("ignore", itf.ConvergenceWarning)
    table, graph = read(options.gml, LEAST_LINKS[1490])
    chains = [one_chain(table, graph, seed, options.sweeps) for seed in range(options.chains)]
    print(pd.DataFrame(x.figures for x in chains).describe().round(3).T.to_string())
    print(pd.Series(agreement(chains, table["leaning"])).to_string())


if __name__ == "__main__":
    main()
