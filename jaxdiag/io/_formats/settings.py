"""What a text file's comments, and the files beside it, say about the run that wrote it."""

import re
from pathlib import Path

from jaxdiag.io._formats.repeats import roots
from jaxdiag.io._memory import MemoryBudget
from jaxdiag.io._text.load import Text, load_content

# One hash only: CosmoSIS copies its whole configuration, unused samplers too, behind two.
_IN_COMMENT = re.compile(r'^"?#[ \t]*(\w+)[ \t]*[=:][ \t]*([^\s,;"#]+)', re.MULTILINE)
_IN_INI = re.compile(r"^[ \t]*(sampler|temperature)[ \t]*=[ \t]*([^\s#]+)", re.MULTILINE)
_YAML_SAMPLER = re.compile(r"^sampler:((?:.*)(?:\n(?:[ \t#].*)?)*)", re.MULTILINE)
_YAML_TEMPERATURE = re.compile(r"\btemperature['\"]?:[ \t]*['\"]?([^\s,}'\"]+)")


def stated_settings(text: Text, first_row: int) -> dict[str, str]:
    """The `# key = value` comments above the first row of data, by lower-case key."""
    found = _IN_COMMENT.findall(text.comments_above(first_row))
    return {key.lower(): value for key, value in reversed(found)}


def settings_beside(source: str, memory: MemoryBudget) -> dict[str, str]:
    """The `sampler` and `temperature` in the files of getdist, cobaya or CosmoMC."""
    for ending in (".properties.ini", ".updated.yaml", ".input.yaml", ".inputparams"):
        for root in roots(source):
            if (path := Path(f"{root}{ending}")).is_file():
                with path.open("rb") as file:
                    content = load_content(str(path), file, memory, [])
                is_yaml = ending.endswith("yaml")
                return _of_cobaya(content) if is_yaml else dict(_IN_INI.findall(content))
    return {}


def _of_cobaya(content: str) -> dict[str, str]:
    if not (block := _YAML_SAMPLER.search(content)):
        return {}
    options, settings = re.sub("#.*", "", block[1]), {}
    if sampler := re.search(r"\w+", options):
        settings["sampler"] = sampler[0]
    # Post-processing has already turned the temperature into weights.
    if (found := _YAML_TEMPERATURE.search(options)) and not re.search("(?m)^post:", content):
        settings["temperature"] = found[1]
    return settings
