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
_LARGEST_DRAWN = 1e300  # matplotlib overflows when it places ticks beyond this
_BACKDROP = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}


def is_crowd(num_chains: int) -> bool:
    """Whether there are too many chains to give each a colour."""
    return num_chains > len(CHAIN_COLOURS)


def drawable(values: np.ndarray) -> np.ndarray:
    """As floats that matplotlib can place, and NaN for those that are not finite."""
    values = values.astype(float)
    return np.where(np.isfinite(values), values.clip(-_LARGEST_DRAWN, _LARGEST_DRAWN), np.nan)


def by_chain(ax: Axes, x: np.ndarray, lines: np.ndarray, **style: Any) -> None:
    """A line for each row of `lines`. In a crowd, the one that strays most stands out."""
    style = {"marker": "." if len(x) == 1 else ""} | style
    if not is_crowd(len(lines)):
        ax.set_prop_cycle(color=CHAIN_COLOURS)
        ax.plot(x, lines.T, **style)
        return
    ax.plot(x, lines.T, color=SKY, rasterized=True, **style | {"alpha": max(0.15, 6 / len(lines))})
    typical = np.median(np.nan_to_num(lines), axis=0)
    stray = np.nansum(np.abs(lines - typical), axis=1).argmax()
    ax.plot(x, lines[stray], color=BLUE, **style | {"alpha": 1, "linewidth": 1})


def threshold(ax: Axes, level: float, label: str | None = None) -> None:
    ax.axhline(level, color=INK, linestyle="--", linewidth=0.9, label=label)


def note(ax: Axes, text: str) -> None:
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.13 * (high - low))
    place = {"transform": ax.transAxes, "ha": "right", "va": "top"}
    ax.text(0.99, 0.99, text, fontsize=SMALL, color=INK, bbox=_BACKDROP, in_layout=False, **place)


def is_blank(ax: Axes, values: np.ndarray, reason: str = "undefined") -> bool:
    """Whether `values` has nothing to show, in which case the panel says why."""
    if np.isfinite(values).any():
        return False
    reason = "infinite" if np.isinf(values).any() else reason
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color=GREY)
    ax.set(xticks=[], yticks=[])
    return True
