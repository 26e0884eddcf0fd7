"""What the tests of a whole model return."""

from typing import NamedTuple

from jax import Array

from jaxdiag._util.grid import Caption


class ModelTest(NamedTuple):
    statistic: Array
    pvalue: Array

    def _caption(self) -> Caption:
        return Caption("Test of the whole model")
