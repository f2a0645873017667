"""Three policies on the DFG cylinder at Re 100. Usage: python gym_dfg.py [LEVEL]."""

import sys

import numpy as np

import stillwake as sw

case = sw.load_case("dfg", {"mesh.level": int(sys.argv[1]) if sys.argv[1:] else 1})
env = sw.environment(case, reward="drag")


def episode(policy, periods):
    """The mean drag over the last five periods, and the input's energy."""
    observation, info = env.reset(seed=0)
    drags = []
    energy = 0.0
    while info["t"] < periods * env.period:
        observation, _, _, _, info = env.step(policy(observation))
        drags.append(info["drag"])
        energy += env.sample_time * info["input"] @ info["input"]
    return np.mean(drags[-round(5 * env.period / env.sample_time) :]), energy


def proportional(gains):
    return lambda y: np.array([1, -1]) * (gains @ y)


def tuned():
    """The best blend of the two sensors, and then the best strength."""

    def best(trials):
        return min(trials, key=lambda gains: episode(proportional(gains), 8)[0])

    blend = best(0.5 * np.array([np.cos(a), np.sin(a)]) for a in np.arange(8) * np.pi / 4)
    return proportional(best(factor * blend for factor in (0.5, 1, 2, 4)))


policies = {"no control": lambda y: [0, 0], "proportional": tuned(), "Stillwake": env.policy()}
for name, policy in policies.items():
    print("{:<13} mean drag {:.4f}, input energy {:.3f}".format(name, *episode(policy, 30)))
