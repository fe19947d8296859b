"""Spread a batch, and then one large problem, over the devices of several processes.

Start one copy for each process, on one machine or on several:

    python examples/distributed.py --coordinator 127.0.0.1:8476 --processes 2 --index 0 &
    python examples/distributed.py --coordinator 127.0.0.1:8476 --processes 2 --index 1

With no arguments it runs in a single process. JAX's connections between processes are not
authenticated, so use a network that you trust.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import NamedSharding, PartitionSpec

import jaxcg

PROBLEMS = 1001  # It need not divide evenly.
VARIABLES_PER_DEVICE = 50_000


def objective(x, target):
    """Least where `exp(x)` is the target."""
    return jnp.sum(jnp.exp(x) - target * x)


def many_problems(mesh):
    """Every process passes the same data, and solves its share."""
    targets = np.linspace(1, 5, 3 * PROBLEMS).reshape(PROBLEMS, 3)
    result = jaxcg.minimize_batch(objective, np.zeros(3), targets, in_axes=(None, 0), mesh=mesh)
    x, success = process_allgather((result.x, result.success), tiled=True)
    return success.all(), np.abs(x - np.log(targets)).max()


def one_large_problem(mesh):
    """Every process makes and holds only its own part of each vector."""
    mine = np.random.default_rng(jax.process_index()).uniform(
        1, 5, VARIABLES_PER_DEVICE * jax.local_device_count()
    )
    sharding = NamedSharding(mesh, PartitionSpec("devices"))
    x0, target = jax.make_array_from_process_local_data(sharding, (np.zeros_like(mine), mine))
    result = jaxcg.minimize(objective, x0, target, gtol=1e-4)
    my_x = np.concatenate([shard.data for shard in result.x.addressable_shards])
    return bool(result.success), np.abs(my_x - np.log(mine)).max()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--coordinator", help="HOST:PORT at which process 0 listens")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--index", type=int, default=0, help="of this process")
    options = parser.parse_args(argv)
    if options.coordinator:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.index,
            coordinator_bind_address=options.coordinator,  # The default is every interface.
            cluster_detection_method="deactivate",
        )

    mesh = jax.make_mesh((jax.device_count(),), ("devices",))
    print(f"Process {jax.process_index()} has {jax.local_device_count()} of {mesh.size} devices.")
    for solve in (many_problems, one_large_problem):
        success, error = solve(mesh)
        print(f"{solve.__name__}: success {success}, largest error {error:.1e}")


if __name__ == "__main__":
    main()
