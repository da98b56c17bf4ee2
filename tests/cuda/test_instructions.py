"""Instructions that NVRTC's own output executes. Unlike times, these are the same in every run."""

import numpy as np
import pytest
from instructions import WORK, count, projection

A100_SCHEDULERS = 432
SHORT, NEWSVENDOR, LONG, INFEASIBLE, ROUNDING = WORK.values()


@pytest.mark.parametrize(("case", "most"), [(SHORT, 4000), (NEWSVENDOR, 8000)])
def test_short_rows_are_cheap_and_still_fill_a_gpu(case, most, stand_in):
    found, rows = count(stand_in, *case), case[1]
    assert found.instructions <= most * rows
    assert found.warps >= 2 * A100_SCHEDULERS


def test_a_long_row_costs_little_more_at_the_edge_of_feasibility(stand_in):
    usual = count(stand_in, *LONG)
    assert usual.instructions <= 250_000 * LONG[1]
    for case in (INFEASIBLE, ROUNDING):
        found = count(stand_in, *case)
        assert found.instructions <= 1.5 * usual.instructions
        assert found.barriers <= 1.5 * usual.barriers


def test_those_rows_are_what_they_are_called():
    assert np.isnan(projection(1, 2000, "native", "infeasible")).all()
    terms = np.full(2000, 0.1, np.float32)
    assert (terms.cumsum() / terms.cumsum(dtype=float)).max() > 1 + 16 * np.finfo(np.float32).eps
    assert np.isfinite(projection(1, 2000, "native", "rounding")).all()
