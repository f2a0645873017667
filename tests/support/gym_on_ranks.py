"""A short episode. Under mpiexec it is played in a run's folder, and stored."""

import sys

from mpi4py import MPI

import numpy as np

import stillwake as sw


def episode(case, folder):
    env = sw.environment(case, folder, render_mode="rgb_array")
    policy, (observation, _), rows = env.policy(), env.reset(seed=5), []
    for _ in range(10):
        observation, reward, *_ = env.step(policy(observation) + MPI.COMM_WORLD.rank)
        rows.append([*observation, reward, env.render().mean()])
    return rows


if __name__ == "__main__":
    rows = episode(sw.load_case(f"{sys.argv[1]}/case.toml"), sys.argv[1])
    if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1:
        np.save(sys.argv[2], rows)
