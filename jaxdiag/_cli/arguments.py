"""The options of the command, and its help."""

import argparse
import math
import os
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jaxdiag.plots as plots
from jaxdiag._diagnostics.geweke import geweke_options
from jaxdiag.criteria import (
    BulkEss,
    GewekeTest,
    JointMixing,
    LightTails,
    Mixing,
    Rhat,
    RhatInfinity,
)
from jaxdiag.io._combine import check_burn_in
from jaxdiag.plots._subject import MAX_VARIABLES

TESTS = {
    "mixing": Mixing,
    "joint": JointMixing,
    "geweke": GewekeTest,
    "rhat-infinity": RhatInfinity,
    "light-tails": LightTails,
}
_ABOUT = """Tell whether MCMC draws have converged. The files can be Stan CSV, CODA, ArviZ NetCDF,
BEAST, MrBayes or RevBayes logs, cobaya, getdist or MontePython chains, emcee HDF5, wide or long
CSV, .npy or .npz."""
_EXAMPLES = """examples:
  jaxdiag check fit_*.csv
  jaxdiag classic CODAindex.txt
  jaxdiag plot posterior.nc -o overview.png

Run 'jaxdiag COMMAND --help' for the options of a command."""
_CHECK = """examples:
  jaxdiag check fit_*.csv
  jaxdiag check run1.log run2.log --burn-in 0.25 --min-ess 200
  jaxdiag check posterior.nc --vars mu 'theta[1]' 'sigma*' --format json

exit code: 0 converged, 1 not converged, 2 unusable input or any other failure"""
_CLASSIC = """examples:
  jaxdiag classic CODAindex.txt
  jaxdiag classic fit_*.csv --vars beta --format csv > tests.csv

exit code: 0 once the tests are printed, whatever they say; 2 on failure"""
_PLOT = """examples:
  jaxdiag plot fit_*.csv -o overview.png
  jaxdiag plot run.log --kind trace --vars 'rate*' -o traces.pdf

exit code: 0 once the picture is saved, whatever it shows; 2 on failure"""
_CLASSIC_SETTINGS = {
    "--confidence": (0.95, "level of the PSRF's upper bound"),
    "--geweke-first": (0.1, "share of a chain in Geweke's early window"),
    "--geweke-last": (0.5, "share of a chain in Geweke's late window"),
    "--hw-eps": (0.1, "relative halfwidth that Heidelberger-Welch demands"),
    "--hw-pvalue": (0.05, "level of the Heidelberger-Welch tests"),
    "--rl-quantile": (0.025, "quantile that Raftery-Lewis wants to pin down"),
    "--rl-accuracy": (0.005, "error allowed in its probability"),
    "--rl-probability": (0.95, "chance of being within that error"),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(**settings, allow_abbrev=False, formatter_class=layout)

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See '{self.prog} --help'.")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version  # slow to import, and seldom needed

        print(f"jaxdiag {version('jaxdiag')}")
        parser.exit()


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    options = _parser().parse_args(argv)
    if options.command == "classic":
        geweke_options(options.geweke_first, options.geweke_last, "ar")
    if not options.files:
        # In `--vars mu fit.csv`, the option has taken the files as well.
        while len(options.vars or ()) > 1 and os.path.exists(options.vars[-1]):
            options.files = [options.vars.pop(), *options.files]
    if not options.files:
        raise ValueError(f"No file is given. See 'jaxdiag {options.command} --help'.")
    return options


def _parser() -> _Parser:
    parser = _Parser(prog="jaxdiag", description=_ABOUT, epilog=_EXAMPLES)
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, about: str, examples: str, usage: str = "") -> _Parser:
        own = commands.add_parser(name, help=about, description=about, epilog=examples)
        own.prog = f"jaxdiag {name}"
        own.usage = f"%(prog)s FILE... {usage}[options]"
        _add_input(own)
        return own

    check = command("check", "summary, sampler warnings and verdict", _CHECK)
    _add_format(check)
    add = _add_thresholds(check).add_argument
    meaning = "run the further tests at a level of 5%%, not 1%%; or judge by R-hat and ESS alone"
    add("--thorough", action=argparse.BooleanOptionalAction, help=meaning)
    meaning = f"one more test to pass, and may be repeated: {', '.join(TESTS)}"
    add("--also", action="append", default=[], choices=TESTS, metavar="TEST", help=meaning)

    about = "PSRF, MPSRF, Geweke, Heidelberger-Welch and Raftery-Lewis"
    classic = command("classic", about, _CLASSIC)
    _add_format(classic)
    tests = classic.add_argument_group("settings of the tests")
    share = _number(float, lambda x: 0 < x < 1, "a number between 0 and 1")
    for flag, (default, meaning) in _CLASSIC_SETTINGS.items():
        meaning += " (%(default)s)"
        tests.add_argument(flag, type=share, default=default, metavar="P", help=meaning)

    plot = command("plot", "a picture of the worst variables", _PLOT, "-o OUT ")
    add = plot.add_argument
    add("-o", "--output", required=True, metavar="OUT", help="the picture: .png, .pdf, .svg, ...")
    of_draws = [name for name in plots.__all__ if name != "calibration"]
    add("--kind", choices=of_draws, default="overview", help="which plot (%(default)s)")
    add(
        "--max-variables",
        type=_number(int, lambda x: x >= 1, "a whole number from 1"),
        default=MAX_VARIABLES,
        metavar="N",
        help="how many variables to show (%(default)s)",
    )
    _add_thresholds(plot)
    return parser


def _add_input(parser: _Parser) -> None:
    parser.add_argument("files", nargs="*", metavar="FILE", help="the chains of one model")
    parser.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (for large input in a terminal)",
    )
    add = parser.add_argument_group("input").add_argument
    add(
        "--vars",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="only these variables: 'theta[1]', theta for all its components, or with * and ?",
    )
    add(
        "--burn-in",
        type=_number(_share_or_count, _is_burn_in, "a share like 0.25 or 25%, or a count"),
        metavar="N",
        help="discard each chain's first draws: a share like 0.25 or 25%%, or a count",
    )
    add(
        "--ragged",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="keep every draw of unequal chains (the default), or cut them to the shortest",
    )
    add("--max-memory", metavar="SIZE", help="refuse input above a size like 8GB (half the memory)")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , where the text is ambiguous")
    add("--group", metavar="NAME", help="the HDF5 group that holds the draws")
    add(
        "--chain-axis",
        type=str.lower,
        choices=("0", "1", "none"),
        help="of NumPy files: 0 if chains come first, 1 if draws do, none for one chain",
    )


def _add_format(parser: _Parser) -> None:
    formats = ("table", "csv", "json")
    parser.add_argument("--format", choices=formats, default="table", help="(%(default)s)")


def _add_thresholds(parser: _Parser) -> Any:
    group = parser.add_argument_group("thresholds")
    group.add_argument(
        "--max-rhat",
        type=_number(float, lambda x: 1 <= x < math.inf, "a number from 1, such as 1.05"),
        default=Rhat.max,
        metavar="R",
        help="the highest R-hat that passes (%(default)s)",
    )
    group.add_argument(
        "--min-ess",
        type=_number(float, lambda x: 0 <= x < math.inf, "a number from 0, such as 200"),
        default=BulkEss.min,
        metavar="N",
        help="the lowest bulk and tail ESS that pass, over all chains (%(default)s)",
    )
    meaning = "warn of divergences, but do not fail"
    group.add_argument("--allow-divergences", action="store_true", help=meaning)
    return group


def _number(
    convert: Callable[[str], float], is_valid: Callable[[float], bool], wanted: str
) -> Callable[[str], float]:
    def checked(text: str) -> float:
        try:
            if is_valid(value := convert(text)):
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is unusable. Give {wanted}")

    return checked


def _share_or_count(text: str) -> float:
    if text.endswith("%"):
        return min(float(text[:-1]) / 100, 1.0)
    return int(text) if text.isdecimal() else float(text)


def _is_burn_in(value: float) -> bool:
    check_burn_in(value)
    return True
