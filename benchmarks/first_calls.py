"""The wait for a first answer. Each call has a fresh process, and is timed after its imports."""

import io
import subprocess
import sys
import time
import warnings
from statistics import median

import jax
import numpy as np

from benchmarks.harness import Row, cost, make_draws, show, speedup


def with_jaxdiag(task, draws):
    import jaxdiag as jd

    if task == "plots":
        import matplotlib.figure  # noqa: F401

        return lambda: jd.plots.overview(draws, max_variables=10).savefig(io.BytesIO())
    return lambda: str(getattr(jd, task)(draws))


def with_arviz(task, draws):
    import arviz as az
    import matplotlib.pyplot as plt
    import xarray

    data = xarray.Dataset({"x": (("chain", "draw", "component"), np.asarray(draws))})
    data = data.assign_coords({name: np.arange(size) for name, size in data.sizes.items()})

    def plots():
        given = (
            data
            if az.__version__.startswith("0.")
            else xarray.DataTree.from_dict({"posterior": data})
        )
        for plot in (az.plot_trace, az.plot_rank, az.plot_autocorr):
            plot(given)
            plt.gcf().savefig(io.BytesIO())

    tasks = {
        "summary": lambda: str(az.summary(data)),
        "rhat": lambda: az.rhat(data),
        "check": lambda: (
            az.rhat(data),
            az.ess(data),
            az.ess(data, method="tail", prob=(0.05, 0.95)),
        ),
        "plots": plots,
    }
    return tasks[task]


def time_here(library, task, num_variables, kind):
    warnings.simplefilter("ignore")
    draws = make_draws((4, 1000, int(num_variables)))
    draws = jax.device_put(draws) if kind == "jax" else draws
    call = {"jaxdiag": with_jaxdiag, "arviz": with_arviz}[library](task, draws)
    start = time.perf_counter()
    call()
    print(time.perf_counter() - start)


def both(*case, rounds=3):
    """The median seconds of jaxdiag and of ArviZ."""

    def once(library):
        command = [sys.executable, "-m", "benchmarks.first_calls", library, *map(str, case)]
        return float(subprocess.check_output(command))

    times = [(once("jaxdiag"), once("arviz")) for _ in range(rounds)]
    return map(median, zip(*times, strict=True))


def compiling_calls(calls):
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, *_, **__: events.append(event)
    )
    count = 0
    for call in calls:
        events.clear()
        call()
        count += any(event.endswith("backend_compile_duration") for event in events)
    return count


def compilations():
    import jaxdiag as jd

    draws = make_draws((4, 9000, 1500))
    for lengths in (range(1100, 2000, 100), range(1000, 10_000, 1000)):
        count = compiling_calls(lambda n=n: jd.rhat(draws[:, :n]) for n in lengths)
        case = f"`rhat`, 1,500 variables at nine lengths from {lengths[0]:,} to {lengths[-1]:,}"
        yield Row(case, "", "", count, " calls compile", 3, "low")
    jd.check(draws, jd.criteria.Rhat(1.01))
    count = compiling_calls(lambda x=x: jd.check(draws, jd.criteria.Rhat(x)) for x in (1.02, 1.05))
    yield Row(
        "`check`, 4 x 9,000 x 1,500, two new thresholds", "", "", count, " calls compile", 0, "low"
    )


def rows():
    cases = [("summary", n, kind) for n in (10, 100) for kind in ("numpy", "jax")]
    cases += [(task, n, "numpy") for task in ("check", "rhat") for n in (10, 1000, 5000)]
    for task, n, kind in cases:
        ours, peer = both(task, n, kind, rounds=3 if n <= 100 else 1)
        case = f"first `{task}`, 4 x 1,000 x {n:,}{', a `jax.Array`' if kind == 'jax' else ''}"
        yield speedup(case, ours, "ArviZ", peer, 1)
    ours, peer = both("plots", 10, "numpy", rounds=1)
    yield cost(
        "first `plots.overview` of ten variables, saved", ours, "ArviZ's three plots", peer, 1.5
    )
    yield from compilations()


if __name__ == "__main__":
    time_here(*sys.argv[1:]) if sys.argv[1:] else show(rows())
