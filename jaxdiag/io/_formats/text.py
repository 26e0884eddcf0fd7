"""Text tables whose comments or neighbouring files say which sampler wrote them, and how."""

from jaxdiag._draws.sampler_columns import IMPORTANCE_WEIGHTS
from jaxdiag.io._formats import not_mcmc, ptmcmc, repeats
from jaxdiag.io._formats.settings import settings_beside, stated_settings
from jaxdiag.io._formats.tables import read_table
from jaxdiag.io._formats.walkers import label_walkers
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.bookkeeping import canonical
from jaxdiag.io._text.dialect import Dialect
from jaxdiag.io._text.load import Text
from jaxdiag.io._text.sheet import Sheet

_WALKERS = ("walkers", "nwalkers", "n_walkers", "num_walkers")
_COSMOSIS_COLUMNS = {"prior", "like", "post", *IMPORTANCE_WEIGHTS}


def read_text_table(sheet: Sheet, text: Text, dialect: Dialect, memory: MemoryBudget) -> Reading:
    beside = settings_beside(text.source, memory)
    settings = stated_settings(text, dialect.first_row) | beside
    not_mcmc.refuse_by_sampler(text.source, settings.get("sampler", ""))
    not_mcmc.refuse_by_file_name(text.source)
    if reading := ptmcmc.read_chain(sheet, memory):
        return reading
    if not sheet.has_header:  # or its weights would be refused for their lack of names
        not_mcmc.refuse_by_order(sheet)
    repeats.name_columns(sheet, text, memory)
    # In the comments of another table, a temperature may be that of a physical model.
    is_weighted = canonical(sheet.names[0]) in repeats.WEIGHT_NAMES
    temperature = (settings if is_weighted else beside).get("temperature")

    # CosmoSIS names a parameter section--name, and ends each row with its own columns.
    is_cosmosis = "n_varied" in settings or (bool(settings) and "--" in sheet.names[0])
    stated = (settings.get(key, "") for key in _WALKERS)
    walkers = next((int(count[:18]) for count in stated if count.isdecimal()), None)
    if is_cosmosis:
        own = [index for index, name in enumerate(sheet.names) if name in _COSMOSIS_COLUMNS]
        sheet.groups |= dict.fromkeys(own, "sample_stats")
    if walkers is not None:
        sheet = label_walkers(sheet, walkers, is_by_step=is_cosmosis)
    reading = read_table(sheet, memory, temperature)
    reading.holds_burn_in |= is_cosmosis or walkers is not None
    return reading
