"""How often intervals from weighted draws cover the mean, and sound chains leave the rank band."""

import numpy as np

import jaxdiag as jd
from benchmarks.harness import make_draws
from jaxdiag.plots._rank_ecdf import rank_ecdf_of

NUM_RUNS = 400


def runs(phi, ties=False):
    return make_draws((4 * NUM_RUNS, 1000), phi, rejected=0.3 * ties).reshape(NUM_RUNS, 4, -1)


def coverage(phi, mean, sd):
    """Standard normal chains are weighted towards another normal."""
    results = (jd.summary(x, log_weights=(x**2 - ((x - mean) / sd) ** 2) / 2) for x in runs(phi))
    return np.mean([abs(float(x.mean) - mean) < 1.96 * float(x.mcse_mean) for x in results])


def share_outside(draws):
    return np.mean([rank_ecdf_of(run).num_outside > 0 for run in draws])


if __name__ == "__main__":
    print("| AR(1) | covered, N(0.5, 0.8) | covered, N(1, 1) | outside the band | with ties |")
    print("| --- | --- | --- | --- | --- |")
    for phi in (-0.5, 0, 0.5, 0.9):
        covered = coverage(phi, 0.5, 0.8), coverage(phi, 1, 1)
        outside = share_outside(runs(phi)), share_outside(runs(phi, ties=True))
        print(f"| {phi} |", *(f"{share:.1%} |" for share in (*covered, *outside)), flush=True)
