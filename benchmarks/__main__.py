"""Print the table of docs/performance.md and draw its plot, or with `device` check a device."""

import argparse
import importlib
import platform
import sys

import jax

from benchmarks.harness import show

PARTS = (
    "first_calls",
    "diagnostics",
    "classical",
    "sampling",
    "wait",
    "pymc_wait",
    "streaming",
    "scale",
    "command_line",
)


def plot(rows, path):
    from matplotlib.figure import Figure  # which `device` must do without

    rows = sorted((row for row in rows if row.unit == "x as fast"), key=lambda row: row.figure)
    figure = Figure(figsize=(9, 1 + 0.27 * len(rows)), layout="constrained")
    axes = figure.subplots()
    labels = [f"{row.case.replace('`', '')} ({row.peer.split()[0]})" for row in rows]
    bars = axes.barh(range(len(rows)), [row.figure - 1 for row in rows], left=1, color="#0072b2")
    axes.bar_label(bars, [f"{row.figure:.3g}x" for row in rows], padding=3, fontsize=8)
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.set(xscale="log", xlabel="times as fast as the peer in brackets", xlim=(0.3, 200))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    if sys.argv[1:2] == ["device"]:
        sys.exit(importlib.import_module("benchmarks.device.command").main(sys.argv[2:]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"by default all of: {', '.join(PARTS)}")
    parser.add_argument("--plot", default="docs/images/speed.png", help="written after a full run")
    arguments = parser.parse_args()
    device = jax.devices()[0].device_kind
    print(f"JAX {jax.__version__}, Python {platform.python_version()}, {device}\n")
    modules = [importlib.import_module(f"benchmarks.{name}") for name in arguments.parts or PARTS]
    rows = show(row for module in modules for row in module.rows())
    if not arguments.parts:
        plot(rows, arguments.plot)
