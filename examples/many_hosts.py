"""Sample on several hosts, each with a share of the chains, until all of them have converged.

python examples/many_hosts.py HOST:PORT NUM_PROCESSES RANK    # once on each host
python examples/many_hosts.py                                 # the same run in one process

With a path in the variable CHECKPOINT, a run that was killed goes on from there. With LOCKSTEP
set, jd.sample runs 256 chains in place of our own sampler.
"""

import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxdiag as jd

CHAINS, DIM = 256 if os.environ.get("LOCKSTEP") else 8, 3

if len(sys.argv) > 1:
    address, num_processes, rank = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
    jax.distributed.initialize(
        address,
        num_processes,
        rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
    )


def metropolis(key, x):
    """One chain's random-walk step on a standard normal."""
    move_key, accept_key = jax.random.split(key)
    proposal = x + 1.3 * jax.random.normal(move_key, x.shape)
    accept = jax.random.exponential(accept_key) > jnp.sum(proposal**2 - x**2) / 2
    return jnp.where(accept, proposal, x), {"accepted": accept}


by_chain = NamedSharding(Mesh(jax.devices(), "chain"), PartitionSpec("chain"))
starts = np.random.default_rng(0).normal(0, 2, (CHAINS, DIM)).astype("float32")
state = jax.make_array_from_callback(starts.shape, by_chain, lambda rows: starts[rows])

# The first process reads and writes a checkpoint for all, so they need not share a disk.
checkpoint = os.environ.get("CHECKPOINT")
if os.environ.get("LOCKSTEP"):
    run = jd.sample(0, lambda x: -x @ x / 2, state, checkpoint=checkpoint)
else:
    run = jd.sample_until(0, jd.vmap_chains(metropolis), state, checkpoint=checkpoint)

# Reports gather small results from all hosts, so every process must make them.
report = str(run)
held = sum(len(shard.data) for shard in run.buffer.addressable_shards)
print(f"Process {jax.process_index()} holds {held} of {CHAINS} chains.\n{report}")
