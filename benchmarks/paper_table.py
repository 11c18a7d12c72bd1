"""The paper's comparison on simulated data: three sizes by three densities, with its figures beside ours."""

import argparse
import sys
from itertools import product

import numpy as np
from paper_common import FOOTNOTE, Run, Trial, draw_truth, flag, print_table

import xdamp

SHARES = (0.01, 0.05, 0.1)
#: The paper's RMSE, and then its seconds on an RTX 3090 and 24 cores, for R-INLA, 3D-Var and message passing.
PAPER = {
    (256, 0.01): ((0.192, 0.202, 0.213), (19.4, 3.6, 7.6)),
    (256, 0.05): ((0.093, 0.093, 0.093), (21.6, 4.1, 1.7)),
    (256, 0.1): ((0.069, 0.069, 0.068), (22.5, 4.5, 0.9)),
    (512, 0.01): ((0.101, 0.128, 0.127), (107.9, 3.9, 15.9)),
    (512, 0.05): ((0.047, 0.048, 0.048), (104.8, 5.3, 4.2)),
    (512, 0.1): ((0.034, 0.036, 0.034), (99.8, 5.9, 2.5)),
    (1024, 0.01): ((0.050, 0.116, 0.066), (601.6, 4.5, 50.5)),
    (1024, 0.05): ((0.024, 0.026, 0.024), (848.7, 8.0, 13.8)),
    (1024, 0.1): ((0.017, 0.020, 0.017), (547.5, 11.5, 8.7)),
}
PUBLISHED = {"3D-Var": xdamp.ThreeDVar.published(), "MP": xdamp.MessagePassing.published()}
ENGINES = {"exact": "exact", "default": "message-passing"} | PUBLISHED

Cell = tuple[int, float]
Results = dict[tuple[Cell, str], list[tuple[float, Run]]]


def measure(sizes: list[int], truths: int, budget: float) -> Results:
    """The quickest cells go first, so that the budget, in seconds, covers as many as it can."""
    results: Results = {}
    for size in sorted(sizes):
        fields = [draw_truth(size, seed) for seed in range(truths)]
        for share in reversed(SHARES):
            trials = [Trial(truth, share, seed) for seed, truth in enumerate(fields)]
            for name, method in ENGINES.items():
                if name in PUBLISHED and budget <= 0:
                    continue
                print(f"{size}², {share:.0%}, {name}", file=sys.stderr, flush=True)
                runs = [trial.run(method) for trial in trials]
                results[(size, share), name] = [
                    (t.rmse(run), run) for t, run in zip(trials, runs, strict=True)
                ]
                if name in PUBLISHED:
                    budget -= sum(run.seconds for run in runs)
    return results


def rmse(results: Results, cell: Cell, name: str) -> float:
    return float(np.mean([error for error, _ in results[cell, name]]))


def report(results: Results, cells: list[Cell]) -> None:
    def accuracy(cell: Cell, name: str) -> str:
        return f"{rmse(results, cell, name):.4f}{flag(*(run for _, run in results[cell, name]))}"

    def cost(cell: Cell, name: str) -> str:
        seconds, steps = np.median([(run.seconds, run.iterations) for _, run in results[cell, name]], axis=0)
        return f"{seconds:.2f}" if name == "exact" else f"{seconds:.2f} ({steps:.0f})"

    header = ["grid", "observed", "exact", "default", "published 3D-Var", "published MP"]
    header += ["paper: R-INLA", "paper: 3D-Var", "paper: MP"]
    titles = ("RMSE, the mean over the truths", "Seconds (iterations), the median over the truths")
    for index, (title, ours, form) in enumerate(zip(titles, (accuracy, cost), (".3f", ".1f"), strict=True)):
        rows = [
            [f"{cell[0]}²", f"{cell[1]:.0%}"]
            + [ours(cell, name) if (cell, name) in results else "not run" for name in ENGINES]
            + ([format(figure, form) for figure in PAPER[cell][index]] if cell in PAPER else [""] * 3)
            for cell in cells
        ]
        print_table(title, header, rows)
    print(FOOTNOTE)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[256, 512, 1024])
    parser.add_argument("--truths", type=int, default=3)
    parser.add_argument(
        "--budget", type=float, default=30, help="minutes of the published engines, after which none starts"
    )
    options = parser.parse_args()
    results, cells = (
        measure(options.sizes, options.truths, 60 * options.budget),
        list(product(options.sizes, SHARES)),
    )
    report(results, cells)

    def gap(cell: Cell, name: str) -> float:
        return abs(rmse(results, cell, name) / rmse(results, cell, "exact") - 1)

    checks = [("default engine, in its worst cell", max(gap(cell, "default") for cell in cells), 0.01)]
    for name in PUBLISHED:
        if ((256, 0.1), name) in results:
            checks.append((f"published {name}, at 256² and 10%", gap((256, 0.1), name), 0.15))
    for what, found, most in checks:
        print(f"- The RMSE of the {what}, is {found:.3%} from exact (at most {most:.0%}).")
    return int(any(not found <= most for _, found, most in checks))


if __name__ == "__main__":
    sys.exit(main())
