"""A renamed test or case must not drop out of CI unseen."""

import tomllib

import pytest
from support import ROOT, run_python

CHOSEN = tomllib.loads((ROOT / "tests" / "chosen_cases.toml").read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "marks"), [("slow", "slow"), ("emulated", "not slow")])
def test_every_name_is_a_case(kind, marks):
    files = [ROOT / "tests" / file for file in CHOSEN[kind]]
    listed = run_python("-m", "pytest", "--collect-only", "-q", "-m", marks, *files).splitlines()
    tests = {line.partition("[")[0] for line in listed}
    for file, chosen in CHOSEN[kind].items():
        for name, cases in chosen.items():
            test = f"tests/{file}::{name}"
            assert test in tests
            for case in cases:
                assert (f"{test}[{case}]" if case else test) in listed
