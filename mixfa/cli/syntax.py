"""A structural model's syntax, from the command line or from the file ``syntax_file``."""

import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, open_dict

from mixfa.cli.quoting import literal, quoted
from mixfa.errors import DataError
from mixfa.utils.files import write_atomically

_OVERRIDE = re.compile(r"((?:--|\+*)model\.(syntax|partial)=)(.*)", re.DOTALL)
# No model begins like these, which are quoted text, a sweep of it, an interpolation and null.
_FOR_HYDRA = re.compile(r"""\s*(?:(?:choice\(|\[)?\s*['"]|\$\{|null$)""")
_STATEMENT = re.compile(r"(?:`[^`]*`|[^\[\],\s])(?:`[^`]*`|[^\[\],])*")
_PLACE = re.compile(r"\b([Ll]ine \d+) of the (?:model|syntax)\b")


def with_quoted_syntax(word: str) -> str:
    """Quote an override of ``model.syntax`` or ``model.partial``, whose signs Hydra rejects."""
    found = _OVERRIDE.fullmatch(word)
    if not found or _FOR_HYDRA.match(found[3]):
        return word
    if found[2] == "syntax":
        return found[1] + quoted(literal(found[3]))
    return found[1] + _STATEMENT.sub(lambda entry: quoted(literal(entry[0].strip())), found[3])


@contextmanager
def with_syntax_text(config: DictConfig) -> Iterator[DictConfig]:
    """Yield the config with the text of ``syntax_file`` as ``model.syntax``.

    The run's saved config gets the text too, so that it no longer depends on the file. An error
    in the block that names a line of the syntax is made to name the file.
    """
    is_new = config.resume is None and config.init_from is None
    if (path := config.get("syntax_file")) is None:
        if is_new and config.model.get("syntax", "") is None:
            raise DataError(
                "model=sem needs a model. Add 'model.syntax=f =~ x1 + x2 + x3', with the quotes, "
                "or name a file as syntax_file."
            )
        yield config
        return
    if is_new and "syntax" not in config.model:
        raise DataError("syntax_file is for model=sem. Choose that, or drop syntax_file.")
    run = HydraConfig.get()
    if any(re.match(r"\+*model\.syntax=(?!null$)", word) for word in run.overrides.task):
        raise DataError("Both model.syntax and syntax_file are set. Drop one of them.")
    config = copy.deepcopy(config)
    with open_dict(config):
        config.model.syntax = literal(_read(str(path), config.data.read.get("encoding")))
    config.syntax_file = None
    if run.output_subdir is not None:
        saved = Path(run.runtime.output_dir, run.output_subdir, "config.yaml")
        write_atomically(saved, OmegaConf.to_yaml(config).encode())
    try:
        yield config
    except DataError as error:
        error.args = (_PLACE.sub(lambda found: f"{found[1]} of {path}", str(error)),)
        raise


def _read(path: str, tables_encoding: Any) -> str:
    """Read UTF-8, or what a byte-order mark says. Only other text has the table's encoding."""
    from mixfa.data.io.formats import Options
    from mixfa.data.io.reading import read_text

    for encoding in ("utf-8", tables_encoding):
        try:
            if "\0" not in (text := read_text(path, Options(encoding=encoding))):
                break
        except DataError:
            if not Path(path).expanduser().is_file():
                raise
    else:
        raise DataError(f"{path} is not text in a known encoding. Save it as plain text in UTF-8.")
    if not text.strip():
        raise DataError(f"{path} is empty. Write the model in it, such as f =~ x1 + x2 + x3.")
    return re.sub(r"\r\n?", "\n", text)
