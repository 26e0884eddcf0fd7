"""Colours and marks that all panels share."""

from typing import Any

import numpy as np

Axes = Any

# After Okabe and Ito, whose colours stay apart under every common colour blindness.
BLUE, ORANGE, GREEN, PURPLE = "#0072B2", "#E69F00", "#009E73", "#CC79A7"
SKY, RED, GREY, INK = "#56B4E9", "#D55E00", "#888888", "#222222"
CHAIN_COLOURS = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, GREY, INK)
AS_TYPED = {"parse_math": False, "usetex": False}
SMALL = 8
_BACKDROP = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}


def is_crowd(num_chains: int) -> bool:
    """Whether there are too many chains to give each a colour."""
    return num_chains > len(CHAIN_COLOURS)


def by_chain(ax: Axes, x: np.ndarray, lines: np.ndarray, **style: Any) -> None:
    """A line for each row of `lines`."""
    if is_crowd(len(lines)):
        style |= {"color": BLUE, "alpha": max(0.12, 4 / len(lines)), "rasterized": True}
    else:
        ax.set_prop_cycle(color=CHAIN_COLOURS)
    ax.plot(x, lines.T, **({"marker": "."} if len(x) == 1 else {}) | style)


def threshold(ax: Axes, level: float, label: str | None = None) -> None:
    ax.axhline(level, color=INK, linestyle="--", linewidth=0.9, label=label)


def note(ax: Axes, text: str) -> None:
    place = {"transform": ax.transAxes, "ha": "right", "va": "top"}
    ax.text(0.99, 0.97, text, fontsize=SMALL, color=INK, bbox=_BACKDROP, in_layout=False, **place)


def is_blank(ax: Axes, values: np.ndarray, reason: str = "undefined") -> bool:
    """Whether `values` has nothing to show, in which case the panel says why."""
    if np.isfinite(values).any():
        return False
    reason = "infinite" if np.isinf(values).any() else reason
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set(xticks=[], yticks=[])
    return True
