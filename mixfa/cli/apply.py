"""The subcommands that apply a saved model."""

import re
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mixfa.cli.arguments import import_modules
from mixfa.cli.messages import exit_on_mistakes, plain_warnings
from mixfa.cli.responses import wide_table
from mixfa.cli.views import ViewFile, is_annotated, read_study
from mixfa.data.frames import like_input
from mixfa.data.headers import matched_names
from mixfa.data.io.formats import Options, Source
from mixfa.data.io.formats.cells import MISSING_ANYWHERE
from mixfa.data.io.reading import read_source
from mixfa.data.io.writing import output_format, write_table
from mixfa.data.joined import JoinedTable
from mixfa.data.schema.encoding import require_columns
from mixfa.errors import DataError, DataWarning, listing, warn
from mixfa.estimators import load
from mixfa.utils.devices import named_device
from mixfa.utils.files import refuse_overwriting
from mixfa.utils.progress import phase, tracked

_ROWS_PER_CHUNK = 20_000
_ROLES = ("person", "item", "response")


def apply(arguments: Namespace) -> None:
    """Run one of the subcommands, and exit with status 2 on a user's mistake."""

    def show(message: str) -> None:
        print(_with_flags(message), file=sys.stderr)

    with (
        exit_on_mistakes(lambda error: _with_flags(str(error))),
        plain_warnings(show),
        torch.no_grad(),
    ):
        output, files = arguments.output.expanduser(), _files(getattr(arguments, "tables", []))
        inputs = [arguments.model.expanduser(), *files.values()]
        refuse_overwriting(output, inputs, "Give -o another name.")
        if arguments.command != "report":
            output_format(output)
        device = named_device(arguments.device)
        import_modules(arguments.imports)
        model = load(arguments.model)
        model.module_.to(device)
        method = "score_samples" if arguments.command == "score" else arguments.command
        if not hasattr(model, method):
            raise DataError(
                f"A {type(model).__name__} has no {method}. Use another command or model."
            )
        if arguments.command == "transform" and not len(model.get_feature_names_out()):
            raise DataError("The model has no latent variable to score. Use another command.")
        source = _read(arguments, files, model) if files else None
        if arguments.command == "report":
            model.report(output, source.table if source else None)
        elif source is None:  # only sample and report go without a table
            given = _given(arguments.given) if arguments.given else None
            write_table(model.sample(arguments.n, given=given, random_state=arguments.seed), output)
        elif arguments.command == "impute":
            frame = model._frame(source.table)
            filled = model.encoding_.fill(frame, _in_chunks(model._completion.impute, model, frame))
            if isinstance(source.table, JoinedTable):  # the views stay joined, in the one file
                write_table(filled, output)
            else:
                write_table(
                    like_input(filled, source.table, model.encoding_.columns), output, source
                )
        else:
            write_table(_row_results(arguments, model, source), output)
        print(f"Wrote {output}")


def _files(words: list[str]) -> dict[str, Path]:
    """The file of each view, or a lone table's under the key ""."""
    if len(words) == 1 and ("=" not in words[0] or Path(words[0]).expanduser().exists()):
        return {"": Path(words[0]).expanduser()}
    pairs = [word.partition("=") for word in words]
    files = {view: Path(path).expanduser() for view, _, path in pairs if view and path}
    if len(files) < len(words):
        raise DataError("Name one table, or each view's file once, as in rna=rna.csv.")
    return files


def _read(arguments: Namespace, files: dict[str, Path], model: Any) -> Source:
    """Read the table. In long format, an item that has no line is one that nobody answered."""
    options, path = _options(arguments, model), files.get("")
    if path is None or is_annotated(path):
        return _read_study(arguments, files, options)
    if arguments.id or arguments.transposed or arguments.layer:
        raise DataError(
            "--id and --transposed are for VIEW=FILE, and --layer for .h5ad or .h5mu. To copy a "
            "column of ids, use --keep."
        )
    if arguments.long is None:
        return read_source(path, options)
    lines = read_source(path, replace(options, text=arguments.text, numeric=())).table
    columns, roles = model.encoding_.modelled, matched_names(arguments.long, lines.columns)
    wanted = matched_names(
        [c.name for c in columns] + getattr(arguments, "keep", []), lines.columns
    )
    kept = [name for name in lines if name in wanted and name not in roles]
    table = wide_table(lines, **dict(zip(_ROLES, roles, strict=True)), keep=kept)
    items = [column.name for column in model.encoding_.standalone]
    table = model._frame(table)
    if (unasked := [name for name in items if name not in table]) == items:
        raise DataError(f"{roles[1]!r} names none of the model's items, {listing(items)}.")
    if unknown := [name for name in table if name not in (*model.encoding_.names, *kept)]:
        warn(f"The model has no items {listing(unknown)}, so they are not used.", DataWarning)
    return Source(table.reindex(columns=[*table.columns, *unasked]))


def _read_study(arguments: Namespace, files: dict[str, Path], options: Options) -> Source:
    """Join the views. The source's table is the `JoinedTable`, which may be sparse."""
    if arguments.long or getattr(arguments, "keep", None):
        raise DataError("--long and --keep are for a single table. The ids are written anyway.")
    layer = arguments.layer
    if layer and all("=" in word for word in layer):
        layer = dict(word.split("=", 1) for word in layer)
    elif layer:
        layer = " ".join(layer)
    views = {view: ViewFile(path, options, arguments.id) for view, path in files.items()}
    return Source(read_study(files.get("") or views, arguments.transposed, layer)[0])


def _given(assignments: list[str]) -> dict[str, str]:
    if malformed := [text for text in assignments if "=" not in text]:
        raise DataError(f"--given has {listing(malformed)}. Write COLUMN=VALUE, with no spaces.")
    return dict(text.split("=", 1) for text in assignments)


def _with_flags(message: str) -> str:
    """Replace the names of ``read_table``'s options in a message by this command's flags."""
    message = message.replace("set the option merge_spellings to false", "add --no-merge-spellings")
    return re.sub(r"the option (\w+)", lambda found: f"--{found[1].replace('_', '-')}", message)


def _options(arguments: Namespace, model: Any) -> Options:
    """Combine the reading flags with what the model knows about its columns.

    Columns whose fitted levels are text are read as text, and a word such as "NA" does not mean
    missing if it is one of the fitted levels.
    """
    flags = [field.name for field in fields(Options) if field.name in arguments]
    options = Options(**{name: getattr(arguments, name) for name in flags})
    columns = model.encoding_.columns
    text_columns: list[str] = []
    numeric: list[str] = []
    for column in model.encoding_.modelled:
        has_text = any(isinstance(level, str) for level in column.levels)
        (text_columns if has_text else numeric).append(str(column.name))
    real_words = MISSING_ANYWHERE & {level for column in columns for level in column.levels}
    missing = options.missing
    if missing is None and real_words:
        missing = MISSING_ANYWHERE - real_words
    return replace(options, text=[*options.text, *text_columns], missing=missing, numeric=numeric)


def _in_chunks(function: Callable[[Tensor], Tensor], model: Any, table: Any) -> Tensor:
    """Apply ``function`` to the encoded rows in chunks, showing progress if there are several."""
    if isinstance(table, JoinedTable) and table.is_read_in_parts:
        with phase("applying the model"):
            return torch.from_numpy(model._map_rows(function, table)[0])
    chunks = model.encode(table).split(_ROWS_PER_CHUNK)
    with phase("applying the model"):
        return torch.cat([function(values) for values in tracked(chunks)])


def _row_results(arguments: Namespace, model: Any, source: Source) -> pd.DataFrame:
    table, is_score = source.table, arguments.command == "score"
    kept = [x for x in matched_names(arguments.keep, table.columns) if x != table.index.name]
    require_columns(kept, list(table.columns), "--keep names")
    function = model.module_.log_prob if is_score else model.transform_encoded
    found = _in_chunks(function, model, table)
    names = ["log_probability"] if is_score else list(model.get_feature_names_out())
    results = pd.DataFrame(found.numpy(force=True), table.index, names)
    return pd.concat([table[kept], results], axis=1) if kept else results
