"""Launches and waits for the host, in programs that XLA has compiled for an A100."""

from on_an_a100 import count, outside_graphs, store_bytes

from jaxlac._self_check import GRAPH_STEPS
from jaxlac._two_stage.training.descent import STEPS_PER_ITERATION


def test_a_projection():
    *forward, automatic, split, backward = count(
        "projection 4096 1",
        "projection 4096 50",
        "projection 256 2000",
        "projection 1 1000000",
        "approved",
        "sharded",
        "gradient 4096 50",
    )
    for work in (*forward, automatic, split):
        assert work.launches <= 5 and (work.ours, work.waits) == (1, 0)
    assert (backward.ours, backward.waits) == (2, 0)


def test_the_count_sees_the_loops_of_the_scans():
    [work] = count("projection 64 50 jax")
    assert work.launches > 100 and work.waits == 2 and work.ours == 0


def test_a_two_stage_value_and_gradient():
    """Ours are the solve, and a running sum before it and after it."""
    for work, most in zip(
        count("two_stage exponential", "two_stage empirical"), (30, 45), strict=True
    ):
        assert work.launches <= most and (work.ours, work.waits) == (3, 0)


def test_training_waits_only_every_few_steps():
    """Each step has a running sum and a solve, and with a capacity it projects twice."""
    works = count("training exponential array", "training empirical sampler")
    assert [(work.ours, work.waits) for work in works] == [
        (2 * STEPS_PER_ITERATION, 1),
        (4 * STEPS_PER_ITERATION, 1),
    ]
    # The rest are for the call as a whole, and for drawing the steps' random numbers.
    assert works[0].launches <= 16 * STEPS_PER_ITERATION + 30


def test_best_plans_and_their_gradient_call_the_kernel():
    """The start solves once. A step has a running sum and a solve, and so has the gradient."""
    [work] = count("best_plans")
    assert work.ours >= 5 and work.waits > 0


def test_a_step_of_training_calls_the_kernel_from_a_graph():
    assert outside_graphs("training exponential array") == [False, False]


def test_the_self_check_calls_the_kernel_from_a_graph():
    assert outside_graphs("self_check graph") == [False] * GRAPH_STEPS


def test_the_memory_of_stores_is_what_the_docs_say():
    """The formula of docs/guarantees.md, in float32, for four intervals."""
    shapes = (10**6, 24), (65_536, 24), (4096, 96), (1, 8760)
    found = store_bytes(*shapes)
    for (rows, n), used in zip(shapes, found, strict=True):
        scratch = min(rows, 65_536) * (33_000 + 823 * 4 + (n + 1) * (120 + 151 * 4))
        assert 0.98 < used / (scratch + rows * n * 15 * 4) < 1.02
    assert found[0] < 10e9
