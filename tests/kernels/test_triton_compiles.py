import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("triton")
SMALLEST_SHARED_MEMORY = 99 * 1024  # what a block may use on sm_86, the least of sm_80 and later


@pytest.mark.long
@pytest.mark.parametrize("capability", [80, 90])
def test_kernels_compile(capability, tmp_path):
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    script = Path(__file__).with_name("compile_kernels.py")
    run = subprocess.run(
        [sys.executable, script, str(capability)], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    kernels = json.loads(run.stdout)
    assert len(kernels) == 10
    for kernel in kernels:
        assert kernel["for_target"], kernel
        assert kernel["cubin_bytes"] > 0, kernel
        assert kernel["shared_bytes"] <= SMALLEST_SHARED_MEMORY, kernel
