"""Draw the D_Q tails of the runs' reports in one picture. Usage: python -m benchmarks.atari_tails OUT.png RUN ..."""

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
        rows = math.ceil(len(runs) / 3)
        figure = Figure((10, 2.4 * rows + 0.3), layout="constrained")
        grid = figure.subplots(rows, 3, sharey=True, squeeze=False)
        for run, axes in zip(runs, grid.flat, strict=False):
            game = yaml.safe_load((run / "config.yaml").read_text())["env"].removeprefix("ALE/").removesuffix("-v5")
            # A run's first steps are only the game's opening screen.
            plots.draw_gap_tail(axes, pq.read_table(run / "gaps.parquet").to_pydict(), "last")
            axes.set_title(f"{game}, {axes.get_title()}", fontsize=10)
        figure.supylabel("share of steps with D_Q > x", fontsize=10)
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
        figure.savefig(out, dpi=90)
