"""What the launcher declares of NVIDIA's libraries, against their own headers."""

import subprocess
from pathlib import Path

import emulation
import pytest

from jaxlac._backends.native.bindings.cuda import source

OURS = (source.SOURCES / "cuda/launcher/nvidia.h").read_text()


def complaints(version, text, folder):
    (folder / "nvidia.h").write_text(text)
    includes = [f"-I{path}" for path in (folder, *emulation.HEADERS[version])]
    command = [
        "g++",
        "-std=c++17",
        "-fsyntax-only",
        *includes,
        Path(__file__).with_name("declarations.cc"),
    ]
    return subprocess.run(command, capture_output=True, text=True).stderr


@pytest.mark.parametrize("version", emulation.HEADERS)
def test_they_agree(version, tmp_path):
    assert complaints(version, OURS, tmp_path) == ""


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("cuDeviceGet, int*, int", "cuDeviceGet, int*, long", "cuDeviceGet differs"),
        ("cuCtxPushCurrent_v2", "cuCtxPushCurrent", "cuCtxPushCurrent has a newer version"),
        ("kCapabilityMajor = 75", "kCapabilityMajor = 74", "static assertion failed"),
    ],
)
def test_a_difference_shows(right, wrong, message, tmp_path):
    assert message in complaints("12", OURS.replace(right, wrong), tmp_path)
