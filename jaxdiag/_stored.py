"""Pickles name the modules of their classes, so modules that have moved keep their old names."""

import sys

from jaxdiag._draws import chains, sample
from jaxdiag._util import named

_MOVED = {"_core.chains": chains, "_core.named": named, "_core.sample": sample}


def keep_old_module_names() -> None:
    sys.modules.update({f"jaxdiag.{name}": module for name, module in _MOVED.items()})
