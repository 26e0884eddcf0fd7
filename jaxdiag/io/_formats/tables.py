"""Read a table of no particular sampler, from a file or a `DataFrame`."""

from jaxdiag.io._formats import long, not_mcmc, reshape, wide
from jaxdiag.io._formats.tempering import find_temperature
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import refusal
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.bookkeeping import find_bookkeeping
from jaxdiag.io._text.sheet import Sheet


def read_table(sheet: Sheet, memory: MemoryBudget, temperature: str | None = None) -> Reading:
    """`temperature` is the one that the sampler's settings state."""
    if not sheet.numbers.size or len(sheet.labels) == len(sheet.names):
        raise refusal(
            sheet.source, "it holds no draws: no row has numbers. Give a sampler's output."
        )
    not_mcmc.refuse_by_order(sheet)
    sheet = reshape.stack_chains(reshape.split_tuples(sheet))
    bookkeeping = find_bookkeeping(sheet)
    if name_and_value := long.find_name_and_value(sheet):
        return long.read_long(sheet, bookkeeping, *name_and_value)
    if spread := reshape.spread_components(sheet, bookkeeping):
        sheet, bookkeeping = spread, find_bookkeeping(spread)
    reading = wide.read_wide(sheet, bookkeeping, memory)
    reading.temperature = find_temperature(reading, temperature)
    return reading
