"""Proof that the interpreter catches planted faults."""

import shutil

import boundaries
import jax
import numpy as np
import pytest

from jaxlac._backends.native.bindings.cuda import source

READ = "__syncthreads();  // all have read"
FAULTS = {
    "no barrier before reading": (
        "team.h",
        "__syncthreads();  // all have written",
        "",
        257,
        "a race",
    ),
    "no barrier before writing again": ("team.h", READ, "", 257, "a race"),
    "a barrier in a branch": ("team.h", READ, "if (own) __syncthreads();", 257, "diverged"),
    "a branch on one row of a warp": (
        "sweep.h",
        "!any_row(live)",
        "!any_in_row(live)",
        9,
        "diverged",
    ),
    "one row too many": ("kernel.h", ">= job.rows", "> job.rows", 9, "out of bounds"),
    "a read one too far": (
        "rows.h",
        "(first_ + k) * count",
        "(first_ + k + 1) * count",
        9,
        "out of bounds",
    ),
    "a misaligned read": (
        "rows.h",
        "start = array.data;",
        "start = array.data + 2;",
        9,
        "misaligned",
    ),
    "scratch one too far": (
        "kernel.h",
        "+ threadIdx.x;",
        "+ threadIdx.x + 1;",
        2560,
        "out of bounds",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_planted_fault_is_caught(fault, tmp_path, monkeypatch, stand_in, request):
    name, right, wrong, n, sign = FAULTS[fault]
    folder = shutil.copytree(source.DEVICE, tmp_path / "device")
    text = (folder / name).read_text()
    assert text.count(right) == 1
    (folder / name).write_text(text.replace(right, wrong))
    # The launcher keeps its include path, so the source names the changed headers in full.
    template = source.TEMPLATE.replace("#include <", f"#include <{folder}/")
    monkeypatch.setattr(source, "TEMPLATE", template)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    with pytest.raises((RuntimeError, ValueError), match=sign):
        boundaries.projection(n, np.float32)
