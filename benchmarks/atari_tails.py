"""Usage: python -m benchmarks.atari_tails OUT.png RUN ... Draws the D_Q tails of the runs' reports in one picture."""

import math
import sys
from pathlib import Path

import pyarrow.parquet as pq
import yaml
from matplotlib.figure import Figure

from adapmen_ray.runs import plots

if __name__ == "__main__":
    out, *runs = map(Path, sys.argv[1:])
    with plots.styled():
        figure = Figure((11, 2.3 * math.ceil(len(runs) / 2) + 0.3), layout="constrained")
        grid = figure.subplots(math.ceil(len(runs) / 2), 4, sharey=True, squeeze=False)
        for run, pair in zip(runs, grid.reshape(-1, 2), strict=False):
            game = yaml.safe_load((run / "config.yaml").read_text())["env"].removeprefix("ALE/").removesuffix("-v5")
            for axes, when in zip(pair, ("first", "last"), strict=True):
                plots.draw_gap_tail(axes, pq.read_table(run / "gaps.parquet").to_pydict(), when)
                axes.set_title(f"{game}, {axes.get_title()}", fontsize=10)
        figure.supylabel("share of steps with D_Q > x", fontsize=10)
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
        figure.savefig(out, dpi=90)
