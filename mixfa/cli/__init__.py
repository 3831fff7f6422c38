"""The ``mixfa`` command. Nothing heavy is imported until the arguments are known to be good."""

import argparse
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


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("mixfa", description=mixfa.__doc__)
    parser.add_argument("--version", action="version", version=f"mixfa {mixfa.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("train", help="fit a model to a table; see mixfa train --help")
    _add_collect(commands)
    for name, purpose in _COMMANDS.items():
        command = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}."
        )
        command.add_argument("model", type=Path, metavar="MODEL", help="a model.safetensors file")
        target = (
            "the page"
            if name == "report"
            else f"the result, in the format that its name implies: {_FORMATS}"
        )
        command.add_argument("-o", "--output", type=Path, required=True, metavar="OUT", help=target)
        command.add_argument(
            "--import",
            dest="imports",
            action="append",
            default=[],
            metavar="MODULE",
            help="one that defines a head of your own",
        )
        command.add_argument(
            "--device",
            default="cpu",
            help="cpu (the default), cuda, cuda:N, gpu, or auto for a GPU if there is one",
        )
        if name == "sample":
            command.add_argument(
                "-n", type=int, default=1000, help="the number of rows (default: 1000)"
            )
            command.add_argument(
                "--given",
                nargs="+",
                metavar="COLUMN=VALUE",
                help="cells to fix, on which the rest are conditioned",
            )
            command.add_argument("--seed", type=int, help="by default the model's own")
            continue
        count = "?" if name == "report" else None
        command.add_argument(
            "table",
            type=Path,
            nargs=count,
            metavar="TABLE",
            help="a file of any format that mixfa reads",
        )
        if name in ("transform", "score"):
            command.add_argument(
                "--keep",
                nargs="+",
                default=[],
                metavar="COLUMN",
                help="columns to copy, such as an id",
            )
        _add_reading_options(
            command.add_argument_group("reading TABLE (worked out from the file if not given)")
        )
    return parser


def _add_collect(commands: "argparse._SubParsersAction") -> None:
    command = commands.add_parser(
        "collect",
        help="gather a sweep's overrides and metrics into one table, and draw its figures",
        description="Write a table with a row for each job of a sweep, and beside it the figures "
        "that the sweep's experiment names.",
    )
    command.add_argument("folder", type=Path, metavar="FOLDER", help="of a sweep, or of one run")
    command.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="OUT",
        help=f"the table (default: FOLDER/jobs.csv), as {_FORMATS}",
    )


def _add_reading_options(group: "argparse._ArgumentGroup") -> None:
    group.add_argument("--encoding", help="such as cp1252")
    group.add_argument("--delimiter", help="one character, or tab")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument(
        "--missing", nargs="*", metavar="TEXT", help="all the texts that mean missing"
    )
    group.add_argument("--skip-lines", type=int, metavar="N", help="lines above the header")
    group.add_argument(
        "--header-rows", type=int, metavar="N", help="heading rows, the header included; 0 for none"
    )
    group.add_argument("--skip-footer", type=int, metavar="N", help="rows below the table")
    group.add_argument("--sheet", help="a workbook's sheet")
    group.add_argument(
        "--text",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="columns of labels that look like numbers",
    )
    group.add_argument(
        "--no-merge-spellings",
        dest="merge_spellings",
        action="store_false",
        help="keep Yes and yes apart",
    )
    group.add_argument("--keep-empty-rows", action=argparse.BooleanOptionalAction, help="as cases")
    group.add_argument(
        "--max-bytes", type=float, metavar="N", help="the limit on its unpacked size (default: 1e9)"
    )


def main() -> None:
    if sys.argv[1:2] == ["train"]:
        return train(program_words=2)
    arguments = _parser().parse_args()
    if arguments.command == "collect":
        from mixfa.cli.collect import run_collect

        return run_collect(arguments.folder, arguments.output)
    from mixfa.cli.apply import apply

    apply(arguments)


def train(program_words: int = 1) -> None:
    from mixfa.cli.launch import launch

    launch(sys.argv[:program_words], sys.argv[program_words:])
