"""numba's cache of a small package, from one process to the next."""

import ast
import os
import subprocess
import sys

import pytest

import mixfa_kernels
from mixfa_kernels._numba import caching

SOURCES = {
    "__init__.py": "",
    "unrelated.py": "",
    "inner/__init__.py": "",
    "inner/constants.py": "SCALE = 2\n",
    "helper.py": """
from mixfa_kernels._numba.compiling import inlined
from .inner import constants

@inlined
def scaled(x):
    return constants.SCALE * x
""",
    "main.py": """
from mixfa_kernels._numba.compiling import compiled
from toy.helper import scaled

@compiled
def function(x):
    return scaled(x) + 1
""",
}
# Skips the kernels' own __init__, as importing torch would take most of each process's time.
SCRIPT = f"""
import sys, types
sys.modules["mixfa_kernels"] = types.ModuleType("mixfa_kernels")
sys.modules["mixfa_kernels"].__path__ = {list(mixfa_kernels.__path__)!r}
from toy.main import function
print(function(10), len(function.stats.cache_hits))
"""


@pytest.fixture
def toy(tmp_path):
    for name, source in SOURCES.items():
        path = tmp_path / "toy" / name
        path.parent.mkdir(exist_ok=True)
        path.write_text(source)
    return tmp_path / "toy"


def run_toy(toy, home, script=SCRIPT):
    environment = os.environ | {"HOME": str(home), "XDG_CACHE_HOME": str(home)}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, "-B", "-c", script]
    run = subprocess.run(command, cwd=toy.parent, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run


def value_and_hits(toy, home):
    return tuple(map(int, run_toy(toy, home).stdout.split()))


def test_compiling_gives_one_notice_and_a_warm_cache_none(toy, tmp_path):
    twice = (
        "import warnings; warnings.simplefilter('error', UserWarning)" + SCRIPT + "function(0.5)"
    )
    (notice,) = run_toy(toy, tmp_path / "home", twice).stderr.splitlines()
    assert "compiling" in notice
    assert "happens once" in notice
    assert run_toy(toy, tmp_path / "home", twice).stderr == ""


@pytest.mark.long
@pytest.mark.parametrize("is_writable", [True, False])
def test_only_an_edit_to_a_dependency_compiles_again(toy, tmp_path, is_writable):
    if not is_writable:  # a file in the folder's place stops root too
        (toy / "__pycache__").touch()
    assert value_and_hits(toy, tmp_path / "home") == (21, 0)
    (toy / "unrelated.py").write_text("SCALE = 5\n")
    assert value_and_hits(toy, tmp_path / "home") == (21, 1)
    (toy / "inner" / "constants.py").write_text("SCALE = 3\n")
    assert value_and_hits(toy, tmp_path / "home") == (31, 0)
    (code,) = tmp_path.rglob("*.nbc")
    assert code.is_relative_to(toy) == is_writable


def cut_short(content):
    return content[: len(content) // 2]


def zeroed(content):
    """Zero a few bytes. In a code file they are machine code, so it still unpickles."""
    start = content.find(b"\x7fELF") + 64
    return content[:start] + bytes(64) + content[start + 64 :]


@pytest.mark.parametrize(
    ("suffix", "damage"),
    [
        ("nbc", cut_short),
        ("nbi", cut_short),
        pytest.param("nbc", zeroed, marks=pytest.mark.long),
        pytest.param("nbi", zeroed, marks=pytest.mark.long),
        pytest.param("nbi", lambda content: b"", marks=pytest.mark.long),
    ],
)
def test_a_damaged_file_is_compiled_again_and_replaced(toy, tmp_path, suffix, damage):
    assert value_and_hits(toy, tmp_path / "home") == (21, 0)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert value_and_hits(toy, tmp_path / "home") == (21, 0)
    assert value_and_hits(toy, tmp_path / "home") == (21, 1)


@pytest.mark.long
def test_ctrl_c_within_llvm_is_an_interrupt(toy, tmp_path):
    """The signal is sent as LLVM calls back into Python, where it is handled after a long call."""
    interrupted = """
import signal
def trace(frame, event, _):
    is_hook = frame.f_code.co_name == "_object_compiled_hook"
    if is_hook and frame.f_locals["ll_module"].name == "function":
        signal.raise_signal(signal.SIGINT)
sys.settrace(trace)
try:
    function(10)
except KeyboardInterrupt:
    print("stopped", end=" ")
sys.settrace(None)
print(function(10))
"""
    script = SCRIPT.rpartition("print(")[0] + interrupted
    assert run_toy(toy, tmp_path, script).stdout.split() == ["stopped", "21"]


def test_no_writable_folder_means_no_cache(toy):
    (toy / "__pycache__").touch()
    run = run_toy(toy, toy / "__pycache__")
    assert run.stdout.split() == ["21", "0"]
    assert "set NUMBA_CACHE_DIR" in run.stderr


def test_a_kernels_key_covers_its_helpers_and_the_compilers_options(monkeypatch):
    from mixfa_kernels.lattice.cpu import _sum_whole

    read, seen = caching._read, set()
    monkeypatch.setattr(caching, "_read", lambda *key: seen.add(key[1].name) or read(*key))
    digest = caching.sources_digest(_sum_whole.py_func)
    assert {"cpu.py", "elementary.py", "grid.py", "compiling.py"} <= seen
    assert digest in _sum_whole._cache._current


@pytest.mark.parametrize(
    "source",
    [
        b"def first(): pass\nfrom . import (\n    late,\n)\ndef second(): pass\n",
        b'try:\n    from toy import late\nexcept ImportError:\n    pass\n"""\ndef text\n"""\n',
    ],
)
def test_imports_are_found_wherever_they_stand(source):
    assert set(caching._imports(ast.parse(source), "toy")) == {"toy", "toy.late"}
