import argparse
import json
import subprocess
import sys

SCRIPT = """
import json, sys
from mixfa.cli import main
main()
print(json.dumps(list(sys.modules)))
"""


def test_a_run_imports_only_its_model_and_exits_quietly(tmp_path):
    words = "train", "holdout=0", "report=false", "model.n_init=1", f"hydra.run.dir={tmp_path}"
    run = subprocess.run([sys.executable, "-c", SCRIPT, *words], capture_output=True, text=True)
    assert (run.returncode, run.stderr) == (0, "")
    modules = json.loads(run.stdout.splitlines()[-1])
    families = {name.split(".")[2] for name in modules if name.startswith("mixfa.estimators.")}
    assert "factor" in families
    assert not families & {"glfm", "grassmann", "ica", "mixture", "mmfa"}


def test_every_help_text_is_a_string_as_python_3_14_demands(train, monkeypatch):
    add_argument, texts = argparse.ArgumentParser.add_argument, []

    def recording(parser, *flags, **options):
        texts.append(options.get("help", ""))
        return add_argument(parser, *flags, **options)

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", recording)
    status, output, _ = train("--hydra-help")
    assert (status, "Install or Uninstall shell completion" in output) == (0, True)
    assert set(map(type, texts)) == {str}
    assert argparse.ArgumentParser.add_argument is recording
