"""Which CUDA the Makefile installs JAX for, with a script in place of nvidia-smi."""

import os
import subprocess

import pytest
from support import ROOT

OLD = "| NVIDIA-SMI 580.65.06   Driver Version: 580.65.06   CUDA Version: {} |"
NEW = "| NVIDIA-SMI 610.43.02   KMD Version: 610.43.02   CUDA UMD Version: {} |"


@pytest.mark.parametrize(
    ("banner", "capabilities", "extras"),
    [
        (OLD.format(13.0), "9.0", "test,cuda13"),
        (OLD.format(12.4), "9.0", "test,cuda12"),
        (NEW.format(13.3), "12.0", "test,cuda13"),
        (NEW.format(14.0), "7.5", "test,cuda13"),
        (OLD.format(13.0), "7.0", "test,cuda12"),
        (OLD.format(13.0), "10.0\n7.0", "test,cuda12"),
        (OLD.format(11.4), "8.0", "test"),
        (OLD.format("N/A"), "8.0", "test"),
    ],
)
def test_the_extra_suits_the_driver_and_the_oldest_gpu(banner, capabilities, extras, tmp_path):
    script = tmp_path / "nvidia-smi"
    script.write_text(
        f'#!/bin/sh\nif [ "$1" ]; then echo "{capabilities}"; else echo "{banner}"; fi'
    )
    script.chmod(0o755)
    done = subprocess.run(
        ["make", "--dry-run", "test", f"VENV={tmp_path}/venv"],
        cwd=ROOT,
        env={"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert f'--editable ".[{extras}]"' in done.stdout
    assert ("will not be used" in done.stderr) == (extras == "test")
