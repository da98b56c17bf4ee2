"""Train one plan across several processes. For two on this machine:

    python examples/distributed.py 127.0.0.1:5555 2 0 &
    python examples/distributed.py 127.0.0.1:5555 2 1

The arguments are the coordinator's address, the number of processes and this one's index. With
none it runs alone, and finds the same plan.
"""

import sys

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxlac as jl

GRADES = 8


def main() -> None:
    if len(sys.argv) > 1:
        address, processes, index = sys.argv[1:]
        jax.distributed.initialize(
            address, int(processes), int(index), coordinator_bind_address=address
        )
    mesh = jax.make_mesh((jax.device_count(),), ("scenarios",), axis_types=(AxisType.Auto,))
    by_scenario = NamedSharding(mesh, PartitionSpec("scenarios"))

    def sampler(key: jax.Array, count: int) -> jax.Array:
        """Each device draws, solves and differentiates only its own share of the scenarios."""
        yields = jax.random.uniform(key, (count, GRADES), minval=0.3)
        return jax.lax.with_sharding_constraint(yields, by_scenario)

    cost = jl.costs.Newsvendor(22.0, 7.0, jl.demand.Exponential(jnp.linspace(0.1, 0.2, GRADES)))
    problem = jl.TwoStage(jnp.linspace(4.0, 2.0, GRADES), cost)
    fit = jl.train(problem, sampler, key=jax.random.key(0), steps=200, progress=False)
    print(f"process {jax.process_index()}, one of {jax.device_count()} devices; plan: {fit.alpha}")


if __name__ == "__main__":
    main()
