"""Translating the ``--key=value`` arguments of ``wandb agent`` into Hydra's overrides."""

import ast
import re
import warnings
from typing import Any

from mixfa.cli.quoting import dict_key, in_grammar, parsed, quoted
from mixfa.cli.syntax import with_quoted_syntax

# Hydra's flags that take a value. argparse also accepts any prefix of one.
_HYDRA_FLAGS = ("cfg", "package", "info", "config-path", "config-name", "config-dir")
# Keys may be added to these groups, because a misspelt one is still refused where it is used.
_OPEN_GROUPS = ("model", "data", "trainer", "logger", "study")


def split_words(words: list[str]) -> tuple[list[str], list[str]]:
    """Split the command line into Hydra's flags, and overrides that follow Hydra's grammar."""
    flags: list[str] = []
    overrides: list[str] = []
    is_sweep = bool({"-m", "--multirun"} & set(words))
    for word in map(with_quoted_syntax, words):
        found = re.fullmatch(r"--([^=]+)=(.*)", word, re.DOTALL)
        if found and not _is_hydra_flag(found[1]):
            overrides += _translated(found[1], found[2], is_sweep)
        else:
            (overrides if re.match(r"~|[^-].*=", word) else flags).append(word)
    return flags, list(map(in_grammar, overrides))


def _is_hydra_flag(name: str) -> bool:
    # This flag must match in full, because the key "experiment" is a prefix of it.
    return name == "experimental-rerun" or any(flag.startswith(name) for flag in _HYDRA_FLAGS)


def _translated(key: str, text: str, is_sweep: bool) -> list[str]:
    """Translate one argument. The agent formats values with ``str``, so text has no quotes."""
    value = _python_value(text)
    if key == "experiment" and value is None:  # Hydra has no null for a group
        return []
    if key in _OPEN_GROUPS and isinstance(value, dict):  # the sweep's parameters are nested
        return [f"++{key}.{name}={_spelt(item)}" for name, item in value.items()]
    if "." in key and key.partition(".")[0] in _OPEN_GROUPS:
        key = f"++{key}"
    if not isinstance(value, str):
        return [f"{key}={_spelt(value)}"]
    return [f"{key}={text if _is_hydra_value(text, is_sweep) else quoted(text)}"]


def _python_value(text: str) -> Any:
    """Parse None, a list or a dict, and leave other text. Hydra parses booleans and numbers."""
    try:
        with warnings.catch_warnings(action="ignore"):  # such as of invalid escapes in a path
            value = ast.literal_eval(text)
    except (SyntaxError, ValueError, TypeError):
        return text
    return value if value is None or isinstance(value, list | dict) else text


def _is_hydra_value(text: str, is_sweep: bool) -> bool:
    override = parsed(in_grammar(f"key={text}"))
    return override is not None and (is_sweep or not override.is_sweep_override())


def _spelt(value: Any) -> str:
    """Spell a Python value in Hydra's grammar."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_spelt, value))}]"
    if isinstance(value, dict):
        items = (f"{dict_key(str(key))}:{_spelt(item)}" for key, item in value.items())
        return f"{{{','.join(items)}}}"
    if isinstance(value, str):
        return quoted(value)
    return "null" if value is None else str(value)
