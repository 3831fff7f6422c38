"""The ``mixfa`` command. Nothing heavy is imported until the arguments are known to be good."""

import argparse
import gc
import sys
from pathlib import Path

import mixfa

_COMMANDS = {
    "impute": "fill a table's gaps, and keep its other cells as they came",
    "transform": "give each row's latent scores",
    "score": "give each row's log-probability",
    "sample": "draw synthetic rows",
    "report": "write one HTML page about a model, and about a table under it",
}
_FORMATS = ".csv, .tsv (either with .gz, .bz2 or .xz), .parquet, .xlsx, .sav or .dta"
# With Python's defaults, the collector walks the 600,000 objects of the imported libraries again
# and again. With these it walks them once, and again after each two million new objects.
_COLLECTOR_THRESHOLDS = 20_000, 100, 1


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("mixfa", description=mixfa.__doc__)
    parser.add_argument("--version", action="version", version=f"mixfa {mixfa.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("train", help="fit a model to a table; see mixfa train --help")
    _add_collect(commands)
    for name, purpose in _COMMANDS.items():
        _add_model_command(commands, name, purpose)
    return parser


def _add_collect(commands: "argparse._SubParsersAction") -> None:
    command = commands.add_parser(
        "collect",
        help="gather a sweep's overrides and metrics into one table, and draw its figures",
        description="Write a table with a row for each job of a sweep, and beside it the figures "
        "that the sweep's experiment names.",
    )
    command.add_argument("folder", type=Path, metavar="FOLDER", help="of a sweep, or of one run")
    target = f"the table (default: FOLDER/jobs.csv), as {_FORMATS}"
    command.add_argument("-o", "--output", type=Path, metavar="OUT", help=target)


def _add_model_command(commands: "argparse._SubParsersAction", name: str, purpose: str) -> None:
    """Add one of the subcommands that apply a saved model."""
    command = commands.add_parser(
        name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
    )
    add = command.add_argument
    add("model", type=Path, metavar="MODEL", help="a model.safetensors file")
    result = f"the result, in the format that its name implies: {_FORMATS}"
    target = "the page" if name == "report" else result
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=target)
    heads = "one that defines a head of your own"
    add("--import", dest="imports", action="append", default=[], metavar="MODULE", help=heads)
    devices = "cpu (the default), cuda, cuda:N, gpu, or auto for a GPU if there is one"
    add("--device", default="cpu", help=devices)
    if name == "sample":
        add("-n", type=int, default=1000, help="the number of rows (default: 1000)")
        given = "cells to fix, on which the rest are conditioned"
        add("--given", nargs="+", metavar="COLUMN=VALUE", help=given)
        add("--seed", type=int, help="by default the model's own")
        return
    formats = "a file of any format that mixfa reads, or VIEW=FILE for each of some views"
    add("tables", nargs="*" if name == "report" else "+", default=[], metavar="TABLE", help=formats)
    if name in ("transform", "score"):
        kept = "columns to copy, such as an id"
        add("--keep", nargs="+", default=[], metavar="COLUMN", help=kept)
    long = "the columns of a table that has a line for each answer"
    add("--long", nargs=3, metavar=("PERSON", "ITEM", "RESPONSE"), help=long)
    _add_reading_options(command)


def _add_reading_options(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("reading TABLE (worked out from the file if not given)")
    add = group.add_argument
    add("--id", metavar="COLUMN", help="the sample ids in each view's file (default: the first)")
    sideways = "views whose files have a column for each sample"
    add("--transposed", nargs="+", default=[], metavar="VIEW", help=sideways)
    add("--layer", nargs="+", metavar="[VIEW=]LAYER", help="of an .h5ad or .h5mu, in place of X")
    add("--encoding", help="such as cp1252")
    add("--delimiter", help="one character, or tab")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--missing", nargs="*", metavar="TEXT", help="all the texts that mean missing")
    add("--skip-lines", type=int, metavar="N", help="lines above the header")
    headings = "heading rows, the header included; 0 for none"
    add("--header-rows", type=int, metavar="N", help=headings)
    add("--skip-footer", type=int, metavar="N", help="rows below the table")
    add("--sheet", help="a workbook's sheet")
    labels = "columns of labels that look like numbers"
    add("--text", nargs="+", default=[], metavar="COLUMN", help=labels)
    apart = "keep Yes and yes apart"
    add("--no-merge-spellings", dest="merge_spellings", action="store_false", help=apart)
    add("--keep-empty-rows", action=argparse.BooleanOptionalAction, help="as cases")
    limit = "the limit on its unpacked size (default: 1e9)"
    add("--max-bytes", type=float, metavar="N", help=limit)


def main() -> None:
    if sys.argv[1:2] == ["train"]:
        return train(program_words=2)
    arguments = _parser().parse_args()
    if arguments.command == "collect":
        from mixfa.cli.collect import run_collect

        return run_collect(arguments.folder, arguments.output)
    gc.set_threshold(*_COLLECTOR_THRESHOLDS)
    from mixfa.cli.apply import apply

    apply(arguments)


def train(program_words: int = 1) -> None:
    """Run ``mixfa train``. The first ``program_words`` of ``sys.argv`` name the program."""
    gc.set_threshold(*_COLLECTOR_THRESHOLDS)
    from mixfa.cli.launch import launch

    launch(sys.argv[:program_words], sys.argv[program_words:])
