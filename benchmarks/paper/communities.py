"""The political blogs from their links alone, with and without the correction for degrees."""

import argparse
import warnings
from pathlib import Path

import networkx as nx
import pandas as pd

import itf_numpyro as itf
from benchmarks.paper.blogs import LEAST_LINKS, read


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gml", type=Path, help="the path of polblogs.gml")
    parser.add_argument("--size", type=int, choices=LEAST_LINKS, default=1490)
    parser.add_argument("--uncorrected", action="store_true")
    parser.add_argument("--num-samples", type=int)
    parser.add_argument("--num-warmup", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", itf.ConvergenceWarning)
    table, graph = read(options.gml, LEAST_LINKS[options.size])
    kernel = itf.kernels.Network(graph=graph, degree_corrected=not options.uncorrected)
    lengths = {"num_warmup": options.num_warmup, "num_samples": options.num_samples}
    posterior = itf.fit(table[[]], {"links": kernel}, **lengths, num_chains=4, progress_bar=False)
    largest = list(max(nx.weakly_connected_components(graph), key=len))
    counts = pd.crosstab(posterior.partition("links")[largest], table["leaning"][largest])
    share = counts.max(axis=1).sum() / len(largest)
    print(
        f"{len(counts)} clusters; {share:.1%} of the largest component in one of their own leaning"
    )
    print(posterior.diagnose())


if __name__ == "__main__":
    main()
