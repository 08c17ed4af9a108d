"""Draw the README's picture, from the Mayo Clinic PBC visits (`survival::pbcseq`)."""

import argparse
from pathlib import Path

from matplotlib.figure import Figure

import itf_numpyro as itf
from benchmarks.objects.partly_seen import curve_table, without_last


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/figures/objects.png"))
    path, table = parser.parse_args().out, curve_table("bilirubin")
    table = table.astype(dict.fromkeys(["trt", "edema", "stage"], "category"))
    rows = table.index[table["curve"].map(len) >= 7][:3]  # the plot takes curves that have a hole
    table.loc[rows, "curve"] = without_last(table["curve"][rows])
    post = itf.fit(table.rename(columns={"curve": "log bilirubin"}))
    figure = Figure((11, 4), layout="constrained")
    left, right = figure.subfigures(1, 2, width_ratios=[1.3, 1])
    post.plot_imputations(["log bilirubin"], figure=left)[0].set_xlabel("years")
    left.suptitle("three patients' visits, and their predicted courses with 90% bands", fontsize=9)
    post.plot_dependence(ax=right.subplots())
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
