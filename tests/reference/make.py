"""Runs the R scripts of this folder, and stores their values. Name topics to run only those.

The topic "values" is the manual's table followed by ``others.R``. Any other topic has a script
``<topic>.R``, which writes ``<topic>.json``, and a module of that name with the script's tables.
"""

import importlib
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from reference import FOLDER, PATTERN, manual_lines


def make(topic, folder):
    module, scripts = f"reference.{topic}", [FOLDER / f"{topic}.R"]
    if topic == "values":
        module, scripts = "reference", [FOLDER / "evaluate.R", FOLDER / "others.R"]
        model = "; ".join(f"{factor} =~ {' + '.join(own)}" for factor, own in PATTERN.items())
        request = {"model": model, "lines": [code for code, _ in manual_lines()]}
    else:
        request = getattr(importlib.import_module(module), "REQUEST", {})
    (folder / "request.json").write_text(json.dumps(request))
    for name, table in importlib.import_module(module).tables().items():
        pd.DataFrame(table).to_csv(folder / f"{name}.csv", index=False)
    subprocess.run([os.environ.get("RSCRIPT", "Rscript"), *scripts], cwd=folder, check=True)
    values = json.loads((folder / f"{topic}.json").read_text())
    # One line for each value, so that a change shows where it is.
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in values.items())
    (FOLDER / f"{topic}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(path.stem for path in FOLDER.glob("*.json")):
        with tempfile.TemporaryDirectory() as temporary:
            make(name, Path(temporary))
