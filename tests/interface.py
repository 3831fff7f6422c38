"""Lists the public interface, one fact per line, so that two releases can be compared.

To release, commit ``mixfa/utils/version.py`` without its ``.dev0``. In the next commit, run
``python tests/interface.py > tests/released/<commit>.txt``, add the release to ``VERSIONS`` in
``test_released_interface.py``, and move the version on to the next one's ``.dev0``.
"""

import argparse
import importlib
import inspect

from omegaconf import OmegaConf

PACKAGES = [
    "mixfa",
    "mixfa.nn",
    "mixfa.heads",
    "mixfa.distributions",
    "mixfa.metrics",
    "mixfa_kernels",
]


def _is_ours(thing):
    return getattr(thing, "__module__", "").startswith("mixfa")


def argument_lines(name, function):
    """A positional argument is listed with its position, since callers rely on both."""
    for position, argument in enumerate(inspect.signature(function).parameters.values()):
        if argument.name == "self":
            continue
        line = f"argument {name}({argument.name})"
        yield line
        if argument.kind is argument.POSITIONAL_OR_KEYWORD:
            yield f"{line} at {position}"
        is_variadic = argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
        is_required = argument.default is argument.empty and not is_variadic
        yield f"{line} {'required' if is_required else 'optional'}"


def _class_lines(name, cls):
    bases = [base for base in cls.__mro__ if _is_ours(base)]
    for member in sorted({member for base in bases for member in vars(base)}):
        if member.startswith("_") and member != "__init__":
            continue
        yield f"name {name}.{member}"
        found = getattr(cls, member)
        if inspect.isroutine(found) and _is_ours(found):
            yield from argument_lines(f"{name}.{member}", found)
    for member in sorted(getattr(cls, "__abstractmethods__", ())):
        yield f"abstract {name}.{member} required"


def python_lines():
    for package in PACKAGES:
        module = importlib.import_module(package)
        for export in module.__all__:
            name, found = f"{package}.{export}", getattr(module, export)
            yield f"name {name}"
            yield from (_class_lines if inspect.isclass(found) else argument_lines)(name, found)


def _keys(config, prefix=""):
    for key, value in config.items():
        if key == "_target_" and value.startswith("mixfa"):
            yield f"target {value}"
        elif key != "defaults":
            yield f"{prefix}{key}"
            if isinstance(value, dict):
                yield from _keys(value, f"{prefix}{key}.")


def config_lines():
    """An experiment only sets keys that other files define, so its name and targets suffice."""
    from mixfa.cli.launch import config_folder

    for path in sorted(config_folder().rglob("*.yaml")):
        name = path.relative_to(config_folder()).with_suffix("").as_posix()
        yield f"config {name}"
        for key in _keys(OmegaConf.to_container(OmegaConf.load(path))):
            if key.startswith("target "):
                yield key
            elif not name.startswith("experiment/") and not key.startswith("hydra"):
                yield f"key {name}: {key}"


def flag_lines(parser=None, name="mixfa"):
    from mixfa.cli import _parser

    for action in (parser or _parser())._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command, subparser in action.choices.items():
                yield f"command {name} {command}"
                yield from flag_lines(subparser, f"{name} {command}")
        else:
            for flag in action.option_strings or [action.metavar]:
                yield f"flag {name} {flag}"
                yield f"flag {name} {flag} {'required' if action.required else 'optional'}"


def interface_lines():
    return list(dict.fromkeys([*python_lines(), *config_lines(), *flag_lines()]))


def breaking_changes(released, present):
    """What a released program may rely on and is gone, and what it would now have to supply."""
    released, present = set(released), set(present)

    def existed(line):
        kind, name = line.split()[:2]
        if kind == "flag":
            return f"command {' '.join(line.split()[1:3])}" in released
        owner = name.split("(")[0] if kind == "argument" else name.rpartition(".")[0]
        return f"name {owner}" in released

    # Configs that users have written name targets, whether or not ours still do.
    gone = [line for line in released - present if not line.endswith(" required")]
    gone = [line for line in gone if not (line.startswith("target ") and _resolves(line[7:]))]
    demanded = [line for line in present - released if line.endswith(" required") and existed(line)]
    return sorted(gone + demanded)


def _resolves(target):
    module, _, name = target.rpartition(".")
    try:
        return hasattr(importlib.import_module(module), name)
    except ImportError:
        return False


if __name__ == "__main__":
    print("\n".join(interface_lines()))
