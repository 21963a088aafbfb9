"""The commands and their flags."""

import argparse
import math
import re
from collections.abc import Sequence
from typing import NoReturn

from arq2_jax import __version__
from arq2_jax.cli.output import USAGE
from arq2_jax.study.running.protocol import MOST_SEEDS

_PROBLEM = "a name from `arq2 list`, or file.py:function; NAME@50 sets the dimension"
_METHOD = "a name from `arq2 list`, with any settings: arq2:population_size=50,bootstrap=3"
_PROGRAM_EXAMPLE = "arq2 run --space space.toml -- ./simulate --rate {rate}"
_DEFAULTS = {"seeds": 30, "budget": 150_000}
_COSTLY_DEFAULTS = {"seeds": 1, "budget": 500}  # for a program or a space
_SIGNED_FLAGS = ("--lower", "--upper", "--target")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(USAGE, f"arq2: error: {message} (see `{self.prog} --help`)\n")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="arq2",
        description="Derivative-free global optimization: many seeded runs in one call.",
        epilog="Try `arq2 run eld4`.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"arq2-jax {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, summary, add_flags in (
        ("run", "minimize one problem, function or program", _run),
        ("list", "show the problems and methods", _json),
        ("compare", "rank every method on one problem", _compare),
        ("study", "run methods on problems into a folder, resumably, and report", _study),
        ("report", "write a study's HTML page, tables and figures", _report),
        ("reproduce", "run the experiments of the ARQ2 paper, resumably, and report", _reproduce),
    ):
        command = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_flags(command)
        command.add_argument("--traceback", action="store_true", help="show errors in full")
    words, program = list(argv), []
    if words[:1] == ["run"] and "--" in words[:-2]:  # One word after it would be a PROBLEM.
        words, program = words[: words.index("--")], words[words.index("--") + 1 :]
    options = parser.parse_args(_attach_negative_values(words))
    if options.command == "run":
        options.program = program
        _complete_run(commands.choices["run"], options)
    return options


def _complete_run(parser: argparse.ArgumentParser, options: argparse.Namespace) -> None:
    if (options.problem or "").lower().endswith(".toml") and not options.space:
        options.space, options.problem = options.problem, None
    if bool(options.problem) == bool(options.program) or "{" in (options.problem or ""):
        parser.error(f"either a PROBLEM or a program is required, as in: {_PROGRAM_EXAMPLE}")
    if options.space and (options.lower or options.upper or options.dim):
        parser.error("--space gives the variables, so leave out --lower, --upper and --dim")
    if options.pattern is not None and not options.program:
        parser.error("--pattern reads a program's output, so it needs a program after --")
    if not options.set and (options.size or options.csv):
        parser.error("--size and --csv are for a set of points, so they need --pareto or --minima")
    unusable = ("method", "maximize", "start", "target", "tol") if options.set else ()
    for flag in (flag for flag in unusable if getattr(options, flag) is not None):
        parser.error(f"--{options.set} cannot take --{flag}")
    if options.set and options.seeds is None:
        options.seeds = 1
    costly = options.program or options.space
    for name, default in (_COSTLY_DEFAULTS if costly else _DEFAULTS).items():
        if getattr(options, name) is None:
            setattr(options, name, default)


def _attach_negative_values(argv: Sequence[str]) -> list[str]:
    """argparse takes `-1e3` and `-1,-2` for flags, unless they follow an equals sign."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] in _SIGNED_FLAGS and re.match(r"-([\d.]|inf|nan)", word, re.I):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _run(parser: argparse.ArgumentParser) -> None:
    parser.usage = "arq2 run [flags] PROBLEM\n       arq2 run [flags] -- PROGRAM ARGUMENT..."
    parser.epilog = (
        "In a program's arguments {name} stands for that variable, and its value is the number "
        f"that ends its output: `{_PROGRAM_EXAMPLE}`. With a program or a space, the defaults are "
        + " ".join(f"--{name} {value}" for name, value in _COSTLY_DEFAULTS.items())
    )
    parser.add_argument("problem", nargs="?", metavar="PROBLEM", help=_PROBLEM)
    parser.add_argument("--space", metavar="FILE", help="the variables, in a TOML file")
    _problem_flags(parser)
    parser.add_argument(
        "--method",
        help=f"{_METHOD} (default: the checkpoint's, or arq2+; arq2 for a problem of the list)",
    )
    parser.add_argument(
        "--pattern", metavar="REGEX", help="a program's value is the group of the last match"
    )
    _effort(parser)
    parser.set_defaults(seeds=None, budget=None)
    parser.add_argument("--batch", type=_count, metavar="COUNT", help="the points in every step")
    parser.add_argument(
        "--maximize", action="store_const", const=True, help="seek the highest value"
    )
    kinds = parser.add_mutually_exclusive_group()
    for kind, what in (("pareto", "a Pareto front"), ("minima", "distinct local minima")):
        kinds.add_argument(
            f"--{kind}", dest="set", action="store_const", const=kind, help=f"seek {what}"
        )
    parser.add_argument("--size", type=_count, metavar="COUNT", help="the most points in that set")
    parser.add_argument("--csv", metavar="FILE", help="write that set there (default: a new file)")
    parser.add_argument(
        "--start", metavar="FILE", help="earlier results in a CSV file, such as a log"
    )
    parser.add_argument("--checkpoint", metavar="FILE", help="save there, and resume from there")
    parser.add_argument("--log", metavar="FILE", help="add a CSV row for each evaluation")
    parser.add_argument(
        "--timeout", type=_seconds, metavar="SECONDS", help="end a call that takes longer"
    )
    parser.add_argument(
        "--on-error",
        choices=("raise", "nan"),
        help="whether a failed call ends the search, or counts as NaN (default: raise, but nan "
        "with --timeout)",
    )
    parser.add_argument(
        "--asynchronous", action="store_true", help="let no worker wait for a slow call"
    )
    parser.add_argument("--target", type=float, help="stop a run at this value or a better one")
    parser.add_argument("--tol", type=float, help="stop a run when its values spread by no more")
    parser.add_argument("--max-time", type=_seconds, metavar="SECONDS", help="stop after this time")
    parser.add_argument("--plot", metavar="FILE", help="draw the convergence (.png, .svg or .pdf)")
    _json(parser)


def _compare(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("problem", metavar="PROBLEM", help=_PROBLEM)
    _problem_flags(parser)
    _methods(parser, "all")
    _effort(parser)
    parser.add_argument("--folder", help="store the runs there as a study, and resume from it")
    plot = parser.add_mutually_exclusive_group()
    plot.add_argument("--plot", metavar="FILE", help="the plot (default: compare-PROBLEM.png)")
    plot.add_argument("--no-plot", action="store_true", help="draw nothing")
    _json(parser)


def _study(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="where the study is stored")
    parser.add_argument(
        "--problems", nargs="+", action="extend", required=True, metavar="PROBLEM", help=_PROBLEM
    )
    _methods(parser, "arq2")
    _problem_flags(parser)
    _effort(parser)
    _long_job(parser)


def _report(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="a study, or a folder of studies")
    parser.add_argument("--output", metavar="FOLDER", help="default: report, inside FOLDER")


def _reproduce(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "folder", nargs="?", metavar="FOLDER", help="default: arq2-paper, or arq2-paper-quick"
    )
    parser.add_argument(
        "--quick", action="store_true", help="ARQ2 alone, with 6 seeds on a few problems"
    )
    parser.add_argument(
        "--experiments",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="some of tables, convergence, scaling and sensitivity (default: all)",
    )
    _methods(parser, "the paper's ten; only the tables use this")
    parser.add_argument(
        "--problems", nargs="+", action="extend", metavar="NAME", help="only these of the paper's"
    )
    _effort(parser)
    parser.set_defaults(seeds=None)
    _long_job(parser)


def _problem_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--dim", type=_count, help="the number of variables")
    for side in ("lower", "upper"):
        parser.add_argument(
            f"--{side}",
            type=_numbers,
            metavar="X[,X...]",
            help=f"the {side} bound of all the variables, or of each",
        )
    parser.add_argument(
        "--workers",
        type=_count,
        metavar="COUNT",
        help="how many calls run at once; a file's function is then not traced",
    )


def _methods(parser: argparse.ArgumentParser, default: str) -> None:
    parser.add_argument(
        "--methods",
        nargs="+",
        action="extend",
        metavar="METHOD",
        help=f"{_METHOD} (default: {default})",
    )


def _effort(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seeds", type=_seed_count, default=30, metavar="COUNT", help="how many runs (default: 30)"
    )
    parser.add_argument(
        "--budget", type=_count, default=150_000, help="evaluations for each run (default: 150000)"
    )
    parser.add_argument("--quiet", action="store_true", help="show no progress")
    parser.add_argument("--no-cache", action="store_true", help="keep no compiled code on disk")


def _long_job(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--time-limit",
        type=_seconds,
        metavar="SECONDS",
        help="start no further cell after this time, and exit with 3 if any is left",
    )
    parser.add_argument("--no-report", action="store_true", help="only run and store")


def _json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number") from None


def _numbers(text: str) -> list[float]:
    return [_number(part) for part in text.split(",")]


def _count(text: str) -> int:
    number = _number(text)
    if number < 1 or not number.is_integer():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(number)


def _seed_count(text: str) -> int:
    count = _count(text)
    if count > MOST_SEEDS:
        raise argparse.ArgumentTypeError(f"there can be at most {MOST_SEEDS:,} runs, not {text}")
    return count


def _seconds(text: str) -> float:
    number = _number(text)
    if not 0 < number < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number of seconds")
    return number
