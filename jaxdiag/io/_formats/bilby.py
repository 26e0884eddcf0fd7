"""bilby's result files, in JSON or HDF5. Most hold nested sampling, and some hold MCMC."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxdiag._util.words import plural, quoted
from jaxdiag.io._formats import hdf5, not_mcmc
from jaxdiag.io._formats.labelled import as_text
from jaxdiag.io._formats.tables import read_table
from jaxdiag.io._formats.walkers import label_walkers
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._messages import ReadError, refusal
from jaxdiag.io._reading import Reading
from jaxdiag.io._text.sheet import Sheet

_MCMC = {"bilby_mcmc", "emcee", "kombine", "ptemcee", "ptmcmcsampler", "pymc", "pymc3", "zeus"}
_FIELDS = ("sampler", "search_parameter_keys", "walkers", "nburn", "discard")
_COST_OF_PARSING = 6  # bytes of Python objects per byte of JSON


def read_json(source: str, content: str, memory: MemoryBudget) -> Reading:
    result = None
    if '"sampler"' in content and '"posterior"' in content:
        memory.check(source, _COST_OF_PARSING * len(content))
        try:
            result = json.loads(content, object_hook=_unwrapped)
        except (ValueError, RecursionError) as error:
            raise refusal(
                source, f"the JSON is damaged or cut off ({error}). Copy it again."
            ) from error
    if not isinstance(result, dict) or "sampler" not in result:
        raise refusal(
            source, "this is JSON, and no result of bilby. Save the draws as CSV or .npz."
        )
    return _read_result(source, result, memory)


def is_result(datasets: dict[str, Any]) -> bool:
    return {"sampler", "search_parameter_keys"} <= datasets.keys()


def read_hdf5(source: str, file: Any, memory: MemoryBudget) -> Reading:
    groups, datasets = hdf5.members(source, file)
    result: dict[str, Any] = {}

    def loaded(members: dict[str, Any], names: Any) -> dict[str, Any]:
        return {x: hdf5.load(source, members[x], memory)[()] for x in names if x in members}

    result |= loaded(datasets, _FIELDS)
    keys = list(map(as_text, np.ravel(result["search_parameter_keys"])))
    for name, wanted in (("posterior", keys), ("sampler_kwargs", ["nwalkers"])):
        if name in groups:
            result[name] = loaded(hdf5.members(source, groups[name])[1], wanted)
    return _read_result(source, result, memory)


def _unwrapped(node: dict[str, Any]) -> Any:
    return node.get("content") if "__array__" in node or "__dataframe__" in node else node


def _read_result(source: str, result: Mapping[str, Any], memory: MemoryBudget) -> Reading:
    sampler = as_text(result["sampler"]).lower()
    not_mcmc.refuse_by_sampler(source, sampler)
    if sampler not in _MCMC:
        raise refusal(
            source,
            f"this is bilby's result from {quoted(sampler)}, which is not known to give a Markov "
            "chain. If it does, save its chains as CSV or .npz.",
        )
    try:
        names = list(map(as_text, result["search_parameter_keys"]))
        if np.ndim(result.get("walkers", ())) >= 3:
            return _read_walkers(source, names, sampler, result, memory)
        return _read_posterior(source, names, result, memory)
    except ReadError:
        raise
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise refusal(
            source,
            "this result of bilby lacks the draws of its search_parameter_keys. Save it again.",
        ) from error


def _read_walkers(
    source: str, names: list[str], sampler: str, result: Mapping[str, Any], memory: MemoryBudget
) -> Reading:
    walkers = np.asarray(result["walkers"], np.float64)
    memory.reserve(source, values=walkers.size, names=len(names))
    if walkers.ndim == 4:  # ptemcee's temperatures, the coldest first
        walkers = walkers[0]
    if sampler == "zeus":
        walkers = walkers.swapaxes(0, 1)
    burn = _count(result.get("nburn")) + _count(result.get("discard"))
    if burn >= walkers.shape[1]:
        raise refusal(source, "it holds no draws after its burn-in. Run the sampler for longer.")
    remarks = [f"{source}: read its {plural(len(walkers), 'walker')} as chains."]
    if burn:
        remarks.append(f"{source}: dropped the {plural(burn, 'step')} that it marks as burn-in.")
    kept = walkers[:, burn:].reshape(len(walkers), walkers.shape[1] - burn, len(names))
    return Reading(source, names, kept, remarks=remarks, holds_burn_in=not burn)


def _read_posterior(
    source: str, names: list[str], result: Mapping[str, Any], memory: MemoryBudget
) -> Reading:
    rows = np.column_stack([np.asarray(result["posterior"][name], np.float64) for name in names])
    memory.reserve(source, values=rows.size, names=len(names))
    sheet = Sheet(source, names, rows, "row {}".format)
    if num_walkers := _count((result.get("sampler_kwargs") or {}).get("nwalkers")):
        sheet = label_walkers(sheet, num_walkers)
    return read_table(sheet, memory)


def _count(value: Any) -> int:
    """bilby leaves a count that does not apply as None, NaN or a word."""
    return int(value) if isinstance(value, int | float | np.number) and 0 < value < 1e18 else 0
