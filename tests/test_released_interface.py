"""Programs written for a release keep working. Never edit a list in ``released/``."""

from pathlib import Path

import pytest
from packaging.version import Version

import mixfa
from interface import breaking_changes, interface_lines

RELEASES = sorted(Path(__file__).with_name("released").glob("*.txt"))
VERSIONS = {"4e204ad": "0.1.0", "44d7896": "0.2.0"}  # of each release's commit, oldest first


def test_the_version_follows_the_releases():
    assert {path.stem for path in RELEASES} == VERSIONS.keys()
    released = [Version(version) for version in VERSIONS.values()]
    assert released == sorted(set(released))
    assert Version(mixfa.__version__) > released[-1]


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_released_names_arguments_config_keys_and_flags_are_still_there(path):
    assert breaking_changes(path.read_text().splitlines(), interface_lines()) == []


@pytest.mark.parametrize(
    ("replacement", "complaint"),
    [
        (None, "name mixfa.MixedFactorAnalysis.rotate"),
        (lambda self, method: None, "rotate(rotation)"),
        (lambda self, *, rotation: None, "rotate(rotation) at 1"),
        (lambda self, rotation, power: None, "rotate(power) required"),
    ],
    ids=["removed", "renamed", "made keyword-only", "a new required argument"],
)
def test_a_break_is_noticed(replacement, complaint, monkeypatch):
    if replacement is None:
        owner = next(cls for cls in mixfa.MixedFactorAnalysis.__mro__ if "rotate" in vars(cls))
        monkeypatch.delattr(owner, "rotate")
    else:
        replacement.__module__ = "mixfa"  # or it would count as a library's method
        monkeypatch.setattr(mixfa.MixedFactorAnalysis, "rotate", replacement)
    found = breaking_changes(RELEASES[0].read_text().splitlines(), interface_lines())
    assert any(line.endswith(complaint) for line in found)


@pytest.mark.parametrize("line", ["key model/factor: tol", "flag mixfa impute --sheet"])
def test_a_lost_key_or_flag_is_noticed(line):
    present = [own for own in interface_lines() if own != line]
    assert breaking_changes(RELEASES[0].read_text().splitlines(), present) == [line]
