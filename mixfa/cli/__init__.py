"""The ``mixfa`` command."""

import argparse
import sys

import mixfa


def main() -> None:
    parser = argparse.ArgumentParser("mixfa", description=mixfa.__doc__)
    parser.add_argument("--version", action="version", version=f"mixfa {mixfa.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("train", help="fit a model to a table; see mixfa train --help")
    if sys.argv[1:2] != ["train"]:
        parser.parse_args()
    del sys.argv[1]  # Hydra reads the rest
    train()


def train() -> None:
    from mixfa.cli.launch import launch

    launch()
