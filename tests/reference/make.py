"""Writes ``values.json``, from R with the packages that ``evaluate.R`` names."""

import json
import os
import subprocess
import tempfile
from pathlib import Path

import pandas as pd

from reference import FOLDER, PATTERN, VALUES, manual_lines, tables

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables().items():
            pd.DataFrame(table).to_csv(Path(folder, f"{name}.csv"), index=False)
        model = "; ".join(f"{factor} =~ {' + '.join(own)}" for factor, own in PATTERN.items())
        request = {"model": model, "lines": [code for code, _ in manual_lines()]}
        Path(folder, "request.json").write_text(json.dumps(request))
        command = [os.environ.get("RSCRIPT", "Rscript"), FOLDER / "evaluate.R", FOLDER / "others.R"]
        subprocess.run(command, cwd=folder, check=True)
        values = json.loads(Path(folder, "values.json").read_text())
    # One line for each value, so that a change shows where it is.
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in values.items())
    VALUES.write_text("{\n" + ",\n".join(lines) + "\n}\n")
