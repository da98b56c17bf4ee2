"""tools/gpu_check.py, with short scripts for its stages. A rehearsal runs the real ones."""

import importlib
import json

import pytest
from support import ROOT

from jaxlac._backends.native.bindings.cuda import approval

RECORD = """
import json, os, time
def record(**entry):
    with open(os.environ["JAXLAC_RESULTS"], "a") as file:
        print(json.dumps(entry), file=file)
"""
PASSES = "record(test='first', outcome='passed', why='')"
TIMES = "; ".join(
    f"record(work='rows', way='{way}', seconds={seconds})"
    for way, seconds in {"cuda": 0.006, "pass": 0.001}.items()
)


@pytest.fixture
def gpu_check(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "tools")
    module = importlib.import_module("gpu_check")
    monkeypatch.setattr(module, "BUILD", tmp_path / "build")
    monkeypatch.setattr(module, "NEEDED", {})
    monkeypatch.setattr(module, "is_installed", lambda: True)
    return module


@pytest.fixture
def run(gpu_check, monkeypatch, tmp_path):
    def run(*flags, **scripts):
        scripts = {"machine": "record(GPU='Card 9')", "timings": TIMES} | scripts
        monkeypatch.setattr(gpu_check, "command", lambda x, _: ["-c", RECORD + scripts.get(x, "")])
        code = gpu_check.main(["--out", str(tmp_path), *flags])
        stages = json.loads((tmp_path / "results.json").read_text())["stages"]
        statuses = {name: stage["status"] for name, stage in stages.items()}
        return code, statuses, (tmp_path / "report.md").read_text()

    return run


def test_the_report_names_the_card_and_counts_passes(run):
    code, statuses, report = run(answers=PASSES)
    assert code == 0 and set(statuses.values()) == {"passed"}
    assert report.startswith("# jaxlac's GPU check: Card 9") and "rehearsal" not in report
    assert "| rows | 6 ms | 1 ms (6) | not run |" in report


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ending", "status", "said"),
    [
        ("record(test='second', outcome='failed', why='a wrong y')", "failed", "a wrong y"),
        ("os.kill(os.getpid(), 9)", "failed", "exit status -9"),
        ("time.sleep(600)", "out of time", "--seconds"),
    ],
    ids=["a wrong answer", "a crash", "a hang"],
)
def test_a_failure_keeps_the_other_results(ending, status, said, run, gpu_check, monkeypatch):
    monkeypatch.setattr(gpu_check, "FOR_TIMINGS", 0.95 if status == "out of time" else 0.25)
    code, statuses, report = run("--seconds", "60", answers=f"{PASSES}; {ending}")
    assert code == 1 and (statuses["answers"], statuses["timings"]) == (status, "passed")
    assert "1 passed" in report and said in report and "Result: failed" in report


def test_ctrl_c_completes_the_report(run):
    code, statuses, report = run(answers="os.kill(os.getppid(), 2); time.sleep(600)")
    assert code == 1 and (statuses["answers"], statuses["timings"]) == ("interrupted", "not run")
    assert "Result: interrupted" in report


def test_a_tree_without_a_kernel_is_built_unasked(run, gpu_check, monkeypatch, tmp_path):
    monkeypatch.setattr(gpu_check, "is_installed", lambda: False)
    monkeypatch.setattr(gpu_check, "KERNEL", tmp_path / "absent")
    assert list(run("--stages", "answers")[1]) == ["machine", "build", "answers"]


def test_a_rehearsal_of_one_stage_is_labelled_and_hides_the_solvers(run):
    code, statuses, report = run("--rehearse", "--stages", "answers", answers="import cvxpy")
    assert code == 1 and statuses == {"machine": "passed", "answers": "failed"}
    assert "left out: build, self-check, timings, suite" in report
    assert "no GPU was used" in report and "ModuleNotFoundError: cvxpy" in report


@pytest.mark.slow
def test_it_fails_without_a_gpu(gpu_check, tmp_path):
    if approval.gpus():
        pytest.skip("there is a GPU")
    assert gpu_check.main(["--out", str(tmp_path)]) == 1
    assert "JAX sees no NVIDIA GPU" in (tmp_path / "report.md").read_text()
