"""Names such as Größe in overrides, whose grammar has only ASCII and no quoted keys.

A value is put in quotes. A key's other characters pass through Hydra as ``__u00f6__``, and are
restored when the config is read.
"""

import re
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

_QUOTED = r"""(?:'(?:\\.|[^\\'])*'|"(?:\\.|[^\\"])*")"""
_KEY = re.compile(rf"\s*({_QUOTED}|(?:\\.|[^{{}},:])+?)\s*:", re.DOTALL)
_ITEM = re.compile(rf"{_QUOTED}|(?:\$\{{[^}}]*\}}|\\.|[^\[\]{{}},])+|.", re.DOTALL)
_CALL = re.compile(r"((?:choice|sort|shuffle|tag)\()(.*)(\))", re.DOTALL)
_ESCAPED = re.compile(r"__u([0-9a-f]{4,5})__")


def quoted(text: str) -> str:
    return QuotedString(text, Quote.single).with_quotes()


def literal(setting: Any) -> Any:
    """Escape each ``${`` in a text or in nested ones, so that OmegaConf takes it as it stands."""
    if isinstance(setting, dict):
        return {key: literal(value) for key, value in setting.items()}
    if isinstance(setting, list):
        return list(map(literal, setting))
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", setting) if isinstance(setting, str) else setting


def parsed(override: str) -> Override | None:
    """Parse an override, or return None if Hydra's grammar rejects it."""
    try:
        return OverridesParser.create().parse_override(override)
    except HydraException:
        return None


def in_grammar(override: str) -> str:
    """Respell an override that Hydra would reject for its names. Any other is unchanged."""
    if parsed(override):
        return override
    key, equals, value = override.partition("=")
    if call := _CALL.fullmatch(value):
        value = call[1] + _respelt(call[2]) + call[3]
    else:
        value = _respelt(value)
    respelt = _escaped(key, r"[^\w.+~@/$-]") + equals + value
    return respelt if parsed(respelt) else override  # so that an error shows what was typed


def dict_key(name: str) -> str:
    """Spell any text as a key between braces."""
    escaped = _escaped(name, r"[^\w+.%*@?/\\()\[\]{}:=, \t-]")
    return re.sub(r"([\\()\[\]{}:=, \t])", r"\\\1", escaped)


def unescaped(setting: Any) -> Any:
    """Restore the escaped characters in a text, or in the keys of nested dicts and lists."""
    if isinstance(setting, dict):
        return {unescaped(key): unescaped(value) for key, value in setting.items()}
    if isinstance(setting, list):
        return list(map(unescaped, setting))
    if isinstance(setting, str):
        return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), setting)
    return setting


def _escaped(text: str, forbidden: str) -> str:
    return re.sub(forbidden, lambda found: f"__u{ord(found[0]):04x}__", text, flags=re.ASCII)


def _unquoted(text: str) -> str:
    if re.fullmatch(_QUOTED, text, re.DOTALL):
        return text[1:-1].replace(f"\\{text[0]}", text[0])
    return re.sub(r"\\([\\()\[\]{}:=, ])", r"\1", text)


def _respelt(value: str) -> str:
    """Escape the keys in a value, and quote its texts that are not ASCII."""
    parts: list[str] = []
    brackets: list[str] = []
    while value := value.lstrip():
        awaits_key = brackets[-1:] == ["{"] and parts[-1] in ("{", ",")
        if awaits_key and (found := _KEY.match(value)):
            parts.append(f"{dict_key(_unquoted(found[1]))}:")
        else:
            found = _ITEM.match(value)
            assert found is not None  # any character is an item
            text = found[0].strip()
            is_spelt = text.isascii() or re.fullmatch(_QUOTED, text, re.DOTALL)
            parts.append(text if is_spelt else quoted(_unquoted(text)))
            if text in ("[", "{"):
                brackets.append(text)
            elif text in ("]", "}"):
                del brackets[-1:]
        value = value[found.end() :]
    return "".join(parts)
