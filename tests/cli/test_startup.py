import json
import subprocess
import sys

SCRIPT = """
import gc, json, sys
from mixfa.cli import main
main()
print(json.dumps([gc.isenabled(), list(sys.modules)]))
raise RuntimeError("the last words")
"""


def test_a_run_imports_only_its_model_and_exits_with_nothing_after_its_traceback(tmp_path):
    words = "train", "holdout=0", "report=false", "model.n_init=1", f"hydra.run.dir={tmp_path}"
    run = subprocess.run([sys.executable, "-c", SCRIPT, *words], capture_output=True, text=True)
    assert run.stderr.splitlines()[-1] == "RuntimeError: the last words"
    collects_garbage, modules = json.loads(run.stdout.splitlines()[-1])
    assert collects_garbage
    families = {name.split(".")[2] for name in modules if name.startswith("mixfa.estimators.")}
    assert "factor" in families
    assert not families & {"glfm", "grassmann", "ica", "mixture", "mmfa"}
