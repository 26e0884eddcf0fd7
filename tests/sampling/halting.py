"""Ways to stop a run at a known point, without a clock."""

import itertools
import signal
from contextlib import contextmanager
from unittest import mock

import chex
import jax

from jaxdiag._sampling.timer import Pace

signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background ignores it


class KilledError(BaseException):
    """Nothing is saved on the way out, as after SIGKILL."""


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


def kill():
    raise KilledError


@contextmanager
def after_slices(count, action, steps=7):
    """Slices of so many `steps`, and `action` after `count` of them."""
    calls = itertools.count(1)

    def note(pace, *_):
        pace.steps = steps
        if next(calls) == count:
            action()

    with mock.patch.object(Pace, "note", note):
        yield


def assert_identical(run, other):
    chex.assert_trees_all_equal(*map(jax.tree.leaves, (run, other)))
