"""Draw the overview of chains that go wrong in different ways.

Usage: python examples/overview_plot.py [PICTURE]
"""

import sys

import numpy as np

import jaxdiag as jd


def troubled_draws(num_chains=4, num_draws=1000):
    rng = np.random.default_rng(3)

    def chains(memory, *shape):
        draws = rng.standard_normal((num_chains, num_draws, *shape))
        for step in range(1, num_draws):
            draws[:, step] = memory * draws[:, step - 1] + np.sqrt(1 - memory**2) * draws[:, step]
        return draws

    two_modes = chains(0.5)
    two_modes[2] += 4
    starts = np.linspace(-12, 12, num_chains)[:, None]
    return {
        "two_modes": two_modes,
        "far_start": chains(0.5) + starts * np.exp(-np.arange(num_draws) / 60),
        "slow": chains(0.97),
        "healthy": chains(0.3, 20),
    }


def main(picture="overview.png"):
    figure = jd.plots.overview(troubled_draws(), max_variables=4)
    figure.savefig(picture, dpi=100)
    return figure


if __name__ == "__main__":
    main(*sys.argv[1:])
