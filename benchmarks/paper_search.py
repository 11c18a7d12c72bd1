"""The paper's searches over its engines' settings, and the cost of exchanging borders less often."""

import argparse
from collections.abc import Iterator

import jax
from paper_common import FOOTNOTE, Run, Trial, draw_truth, flag, print_table

import xdamp

WEIGHTS = (-10, -2, -1, 1, 5, 10, 20)
#: The paper's figures at 128², by damping and c. It gives the rest as diverged.
PAPER = {0.6: {-10: 3.83, -2: 3.88, -1: 3.99, 10: 3.82, 20: 3.82}, 0.7: {-2: 3.85, -1: 3.92}, 0.8: {}}
THRESHOLDS = (1e-2, 5e-3, 1e-3, 5e-4, 1e-4, 1e-5)
PERIODS = (1, 2, 4, 8, 16, 32, 64)


class Search:
    def __init__(self, size: int) -> None:
        truth = draw_truth(size, seed=0)
        self.trials = {share: Trial(truth, share) for share in (0.01, 0.05, 0.1)}
        self.best = {share: trial.rmse(trial.run("exact")) for share, trial in self.trials.items()}

    def run(self, share: float, method: object) -> tuple[float, Run] | None:
        """The RMSE over the exact one, or None if the engine diverges."""
        try:
            run = self.trials[share].run(method)
        except xdamp.ConvergenceError:
            return None
        return self.trials[share].rmse(run) / self.best[share], run

    def cell(self, share: float, method: object) -> str:
        found = self.run(share, method)
        return "diverges" if found is None else f"{found[0]:.3f}{flag(found[1])} ({found[1].iterations})"

    def weights(self) -> Iterator[list[str]]:
        for damping, paper in PAPER.items():
            settings = {"damping": damping, "max_iterations": 4000, "tolerance": 0, "coarsest": None}
            ours = (self.run(0.05, xdamp.MessagePassing.published(c=c, **settings)) for c in WEIGHTS)
            yield [
                str(damping),
                "xdamp",
                *("diverges" if found is None else f"{found[0]:.3f}" for found in ours),
            ]
            yield ["", "paper", *(str(paper.get(c, "diverges")) for c in WEIGHTS)]

    def thresholds(self) -> Iterator[list[str]]:
        for name, engine in (("message passing", xdamp.MessagePassing), ("3D-Var", xdamp.ThreeDVar)):
            for share in self.trials:
                yield [
                    name,
                    f"{share:.0%}",
                    *(self.cell(share, engine.published(tolerance=t)) for t in THRESHOLDS),
                ]

    def exchanges(self) -> Iterator[list[str]]:
        for damping in (0.6, 0.4):
            settings = {"damping": damping, "devices": jax.devices("cpu")}
            engines = (xdamp.MessagePassing.published(exchange_every=k, **settings) for k in PERIODS)
            yield [str(damping), *(self.cell(0.05, engine) for engine in engines)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=128)
    options = parser.parse_args()
    jax.config.update("jax_num_cpu_devices", 4)
    search = Search(options.size)
    print(f"RMSE over the exact RMSE at {options.size}². Iterations on the finest level are in brackets.\n")
    print_table(
        "After 4,000 sweeps on one level, with 5% observed. The paper's figures are for 128².",
        ["damping", "", *(f"c = {c}" for c in WEIGHTS)],
        search.weights(),
    )
    print_table(
        "By stopping threshold. The paper chooses 0.001 for both.",
        ["engine", "observed", *(f"{t:g}" for t in THRESHOLDS)],
        search.thresholds(),
    )
    print_table(
        "By the sweeps between exchanges of border rows, on 4 CPU devices with 5% observed.",
        ["damping", *map(str, PERIODS)],
        search.exchanges(),
    )
    print(FOOTNOTE)


if __name__ == "__main__":
    main()
