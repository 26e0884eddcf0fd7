"""How often a `Monitor` fails sound chains beyond its R-hat and ESS, and how often it sees a fault.

python -m benchmarks.monitor_error_rates
"""

import jax
import numpy as np
from jax import lax
from scipy import signal, special

import jaxdiag as jd

MONITOR = jd.Monitor()
CHAINS, DRAWS = 4, 1000
RUNS = {3: 200, 1000: 20}  # for each number of components


def ar1(rng, shape, phi, noise=None):
    noise = rng.standard_normal(shape) if noise is None else noise
    noise[:, 1:] *= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise, axis=1)


def cauchy(z):
    return np.tan(np.pi * (special.ndtr(z) - 0.5))


def of_unequal_speed(rng, shape):
    return np.concatenate([ar1(rng, (1, *shape[1:]), phi) for phi in (-0.3, 0, 0.3, 0.6)])


def with_rejections(rng, shape):
    last_move = np.maximum.accumulate((rng.random(shape[:2]) < 0.4) * np.arange(shape[1]), axis=1)
    return rng.standard_normal(shape)[np.arange(shape[0])[:, None], last_move]


SOUND = {
    "AR(1) -0.7": lambda rng, shape: ar1(rng, shape, -0.7),
    "AR(1) 0.5, far from 0": lambda rng, shape: 1e-12 * (1000 + ar1(rng, shape, 0.5)),
    "log-normal, of unequal speed": lambda rng, shape: np.exp(of_unequal_speed(rng, shape)),
    "Cauchy": lambda rng, shape: cauchy(ar1(rng, shape, 0.5)),
    "Cauchy steps": lambda rng, shape: ar1(rng, shape, 0.5, rng.standard_cauchy(shape)),
    "counts": lambda rng, shape: np.floor(np.exp(ar1(rng, shape, 0.5))),
    "two values": lambda rng, shape: np.where(ar1(rng, shape, 0.5) > 0, 0.1, 0.7),
    "rare events": lambda rng, shape: ar1(rng, shape, 0.3) > np.linspace(1.5, 3, shape[2]),
    "60% rejections": with_rejections,
}


def by_chain(*values):
    return np.array(values)[:, None]


def replaced(x, where, values):
    x = x.copy()
    x[where] = values
    return x


def slow_spread(x, other):
    slow = signal.lfilter([(1 - 0.985**2) ** 0.5], [1, -0.985], x, axis=1) / 1.36
    return abs(slow) * np.sign(other)


def sticky_tail(x, other):
    """The lowest values of a scale, as in the neck of a funnel. They hardly move its mean."""
    period = np.arange(x.shape[1]) + by_chain(0, 150, 300, 450)
    return np.where(period % 600 < 40, 0.01 * special.ndtr(x), 0.01 + np.exp(x))


def other_shape(x, other):
    """Uniform among exponentials, with their mean and distance from the median."""
    shares = special.ndtr(x)
    return replaced(-np.log(shares), 0, 1 + 2 * np.log(2) * (2 * shares[0] - 1))


def correlated(x, other, rho):
    return by_chain(rho, rho, -rho, -rho) * other + np.sqrt(1 - rho**2) * x


def time(x):
    return np.arange(x.shape[1])


# Each takes two `(chain, draw)` variables of AR(1) at 0.3, and spoils the first. With it is the
# rule that must find it.
FAULTS = {
    "sds of 0.01, 1 and 100": (lambda x, _: x * by_chain(0.01, 1, 100, 1), "mixing"),
    "one sd 1.3 times the others": (lambda x, _: x * by_chain(1.3, 1, 1, 1), "mixing"),
    "Cauchy at -3 and 3": (lambda x, _: cauchy(x) + by_chain(-3, -3, 3, 3), "mixing"),
    "Cauchy at -0.5 and 0.5": (lambda x, _: cauchy(x) + by_chain(-1, -1, 1, 1) / 2, "mixing"),
    "one Cauchy 3 times as wide": (lambda x, _: cauchy(x) * by_chain(3, 1, 1, 1), "mixing"),
    "one chain of another shape": (other_shape, "rhat_infinity"),
    "a slow spread": (slow_spread, "ess_tail"),
    "a sticky tail": (sticky_tail, "ess_tail"),
    "20 draws of warm-up at 1,000": (lambda x, _: replaced(x, np.s_[:, :20], 1000), "no_outburst"),
    "a start 10 sd off that fades": (lambda x, _: x + 10 * 0.8 ** time(x), "no_drift"),
    "a drift of 0.6 sd": (lambda x, _: x + 0.6 * time(x) / x.shape[1], "no_drift"),
    "100 draws stuck": (lambda x, _: replaced(x, np.s_[1, 300:400], 0.67), "not_stuck"),
    "the last 8 draws explode": (
        lambda x, _: replaced(x, np.s_[0, -8:], np.logspace(2, 10, 8)),
        "no_outburst",
    ),
    "correlations of 0.5 and -0.5": (lambda x, other: correlated(x, other, 0.5), "joint_mixing"),
}
# Near the end of what a stream can see.
FAINT = {
    "one sd 1.2 times the others": lambda x, _: x * by_chain(1.2, 1, 1, 1),
    "Cauchy at -0.25 and 0.25": lambda x, _: cauchy(x) + by_chain(-1, -1, 1, 1) / 4,
    "one Cauchy twice as wide": lambda x, _: cauchy(x) * by_chain(2, 1, 1, 1),
    "a drift of 0.4 sd": lambda x, _: x + 0.4 * time(x) / x.shape[1],
    "30 draws 8 sd off": lambda x, _: replaced(x, np.s_[2, 500:530], x[2, 500:530] + 8),
}


def spoiled(rng, fault, num_draws=DRAWS):
    x = ar1(rng, (CHAINS, num_draws, 3), 0.3)
    return replaced(x, np.s_[..., 0], fault(x[..., 0], x[..., 1])).astype(np.float32)


@jax.jit
def fed(draws):
    def add(state, positions):
        return MONITOR.update(state, positions), None

    return lax.scan(add, MONITOR.init(draws[:, 0]), draws.swapaxes(0, 1))[0]


def false_alarms(rng, make, size, num_runs):
    """The runs that fail a test. Components that miss R-hat or ESS do not count."""
    count = 0
    for _ in range(num_runs):
        state = fed(make(rng, (CHAINS, DRAWS, size)).astype(np.float32))
        missed, found = (
            np.any(list(MONITOR.faults(state, alpha=alpha).values()), axis=0) for alpha in (0, 0.01)
        )
        count += np.any(found & ~missed)
    return count


def main():
    rng = np.random.default_rng(0)
    for name, make in SOUND.items():
        cells = (f"{false_alarms(rng, make, *x)} of {x[1]} at {x[0]}" for x in RUNS.items())
        print(f"{name:32}", *cells, sep=" | ", flush=True)
    for name, fault in ({name: x for name, (x, _) in FAULTS.items()} | FAINT).items():
        caught = [not MONITOR.converged(fed(spoiled(rng, fault))) for _ in range(100)]
        print(f"{name:32} | caught {np.mean(caught):.0%}", flush=True)


if __name__ == "__main__":
    main()
