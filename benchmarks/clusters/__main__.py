"""The adjusted Rand index of `partition()` on a default fit, against a class that was left out."""

import argparse
import time
import warnings

import pandas as pd
from sklearn.metrics import adjusted_rand_score

import itf_numpyro as itf
from benchmarks.clusters import peers
from benchmarks.clusters.tables import DEVELOPMENT, SCORED, load


def measure(name: str) -> dict[str, float]:
    table, truth = load(name)
    post, count = itf.fit(table, progress_bar=False), truth.nunique()
    began = time.perf_counter()
    ours = post.partition()
    notes = {"classes": count, "found": ours.nunique(), "seconds": time.perf_counter() - began}
    labels = {
        "ours": ours,
        "Bayesian Gaussian": peers.bayesian_gaussian(table),
        "latent classes": peers.latent_classes(table),
        "top clusters": post.partition(method="vi"),
        "ours, told": post.partition(num_clusters=count),
        "k-means, told": peers.k_means(table, count),
        "Gaussian, told": peers.gaussian(table, count),
    }
    return notes | {method: adjusted_rand_score(truth, x) for method, x in labels.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tables", nargs="+", choices=[*SCORED, *DEVELOPMENT], default=[*SCORED])
    warnings.simplefilter("ignore")
    found = {}
    for name in parser.parse_args().tables:
        found[name] = measure(name)
        print(name, {k: round(x, 3) for k, x in found[name].items()}, flush=True)
    results = pd.DataFrame(found).T
    results.loc["mean"] = results.mean()
    print(results.round(3).to_string())


if __name__ == "__main__":
    main()
