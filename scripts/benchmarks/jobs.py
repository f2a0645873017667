"""One measurement, in a process of its own so that its peak memory is its own.

Usage: python -m benchmarks.jobs NAME JSON. Prints the figures as JSON on its last line.
"""

import cProfile
import json
import pstats
import resource
import sys
import time
import timeit
from collections.abc import Callable
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

import stillwake as sw
from benchmarks.analysis import estimates as estimates
from benchmarks.analysis import write_pattern as write_pattern
from stillwake.control.loop import close_loop
from stillwake.control.riccati.solver import Method
from stillwake.control.schedule import Schedule
from stillwake.control.signals import SignalChain
from stillwake.core.runtime.petsc import PETSc
from stillwake.core.solvers.saddle import SaddleSolver
from stillwake.core.sparse import multiply, own_rows
from stillwake.flow.stepper import step_together

type Figures = dict[str, Any]

_PHASES = {
    "factor": ("direct.py", "factor"),
    "solve": ("direct.py", "solve"),
    "small equation": ("dense.py", "solve_small_riccati"),
}


def _study(folder: str, name: str, level: int, reynolds: float) -> sw.Study:
    case = sw.load_case(name, {"mesh.level": level, "reynolds": reynolds})
    return sw.Study(case, Path(folder, f"{name}-{level}-{reynolds}"))


def system_file(folder: str, name: str, unknowns: int, reynolds: float) -> Figures:
    """Writes system.mat on a mesh of any size, the levels' sizes included."""
    from stillwake.case.meshed_flow import MeshedFlow
    from stillwake.core.files.formats.mat_writer import write_system
    from stillwake.flow.linearization import linearize
    from stillwake.mesh.built_in.geometries import mesh_with_unknowns

    case = sw.load_case(name, reynolds=reynolds)
    path = Path(folder, f"{name}-{unknowns}.mat")
    flow = MeshedFlow(case, MPI.COMM_WORLD, mesh_with_unknowns(name, unknowns), "")
    system = linearize(flow.domain, flow.instruments(case), flow.steady_state(case)).system
    write_system(path, system)
    return {"path": str(path), "unknowns": system.velocity.size}


def case_file(folder: str, name: str, coarse: bool) -> Figures:
    """Writes system.mat of a built-in case."""
    sw.Study(sw.load_case(name, {"mesh.level": 0} if coarse else {}), folder).run("linearize")
    return {"path": str(Path(folder, "system.mat"))}


def gain(path: str, solver: str, time_limit: float) -> Figures:
    system = sw.load_system(path)
    if solver in ("radi", "newton_adi"):
        from peers import newton_adi, radi

        peer = (radi if solver == "radi" else newton_adi).solve(system, 1e-8, time_limit)
        norm = np.linalg.norm(peer.K)
        return {
            "seconds": peer.seconds,
            "residual": peer.residual,
            "norm": norm,
            "detail": peer.detail,
        }
    method: Method = "ebara" if solver == "ebara" else "rational"
    ours = sw.solve_riccati(system, method=method)
    # The profiler slows it down, so the shares come from a second solution.
    with cProfile.Profile() as profile:
        profiled = sw.solve_riccati(sw.load_system(path), method=method).seconds
    calls = pstats.Stats(profile).stats  # type: ignore[attr-defined]
    spent = {
        phase: sum(
            row[3] for (file, _, name), row in calls.items() if (Path(file).name, name) == place
        )
        for phase, place in _PHASES.items()
    }
    spent["orthogonalise and the rest"] = profiled - sum(spent.values())
    shares = ", ".join(f"{phase} {seconds / profiled:.0%}" for phase, seconds in spent.items())
    detail = f"dimension {ours.dimension}; {shares}"
    return {
        "seconds": ours.seconds,
        "residual": ours.residual,
        "norm": np.linalg.norm(ours.K),
        "detail": detail,
    }


def time_step(folder: str, name: str, level: int, reynolds: float) -> Figures:
    """Medians of short bursts in turn, so that the machine's drift hits all three alike."""
    study = _study(folder, name, level, reynolds)
    system = study.system
    flow = study.simulation(disturbance=1e-3)
    chain = SignalChain(flow.dt, limit=0.5)
    law = close_loop(system.comm, Schedule.fixed(study.gain), chain, system.inputs)
    terms = [(1.5 / flow.dt, own_rows(system.M)), (-1.0, own_rows(system.A))]
    own = SaddleSolver(system.mass.solvers).factor(terms)
    system.mass.solvers.choice.direct = "mumps"
    mumps = SaddleSolver(system.mass.solvers).factor(terms)
    load = system.B[:, :1].copy()
    actions = {
        "step": lambda: flow.step(law),
        "mumps": lambda: mumps.solve(load),
        "own": lambda: own.solve(load),
    }
    times: dict[str, list[float]] = {name: [] for name in actions}
    for _ in range(15):
        for label, action in actions.items():
            for _ in range(20):
                started = time.perf_counter()
                action()
                times[label].append(time.perf_counter() - started)
    return {label: np.median(seconds) for label, seconds in times.items()}


def step_with_terms(name: str, level: int, reynolds: float) -> Figures:
    """CPU seconds of a step without a term, with a linear one and with a nonlinear one, in turn."""
    from stillwake.case.meshed_flow import MeshedFlow, make_mesh
    from stillwake.flow.linearization import linearize

    case = sw.load_case(name, {"mesh.level": level, "reynolds": reynolds})
    mesh = make_mesh(case, MPI.COMM_WORLD)
    everywhere = [[side] * MPI.COMM_WORLD.bcast(mesh and mesh.dimension) for side in (-99, 99)]
    darcy = {"type": "porous", "box": everywhere, "permeability": 1.0}
    choices = {"plain": [], "linear": [darcy], "nonlinear": [darcy | {"forchheimer": 0.01}]}
    flows = {}
    for label, terms in choices.items():
        own = case.updated(terms=terms)
        meshed = MeshedFlow(own, MPI.COMM_WORLD, mesh, "")
        linear = linearize(meshed.domain, meshed.instruments(own), meshed.steady_state(own))
        flows[label] = sw.Simulation(linear, 1e-3, 0 * linear.steady.velocity)
    u = np.full(linear.system.inputs, 0.01)
    times: dict[str, list[float]] = {label: [] for label in flows}
    for _ in range(9):
        for label, flow in flows.items():
            times[label].append(
                timeit.timeit(partial(flow.step, u), timer=time.process_time, number=10) / 10
            )
    medians = {label: np.median(seconds) for label, seconds in times.items()}
    return medians | {"unknowns": linear.fluid.velocity.size}


def batch(folder: str, name: str, level: int, flows: int) -> Figures:
    """Medians of short bursts in turn: the flows one by one, and together."""
    first = sw.Study(sw.load_case(name, {"mesh.level": level}), folder).simulation()
    twins = [first.twin() for _ in range(flows)]
    u = np.full(len(first.u), 0.01)
    actions: dict[str, Callable[[], object]] = {
        "single": lambda: [first.step(u) for _ in twins],
        "together": lambda: step_together(twins, [u] * flows),
    }
    times = [[timeit.timeit(act, number=3) / 3 for act in actions.values()] for _ in range(15)]
    figures = dict(zip(actions, np.median(times, axis=0), strict=True))
    return figures | {"unknowns": first.linear.system.velocity.size}


_PACKAGES = {
    "multifrontal": "",
    "MUMPS": "",
    "MUMPS through PETSc": "-pc_factor_mat_solver_type mumps",
    "MUMPS through PETSc, ordered by AMF": "-pc_factor_mat_solver_type mumps -mat_mumps_icntl_7 2",
    "SuperLU_DIST": "-pc_factor_mat_solver_type superlu_dist",
}


def solves(folder: str, level: int) -> Figures:
    """The least times of a second factorisation and of solves, for each package."""
    system = _study(folder, "channel", level, 400).system
    terms = [(3.0, own_rows(system.M)), (-1.0, own_rows(system.A))]
    times = {}
    for package, options in _PACKAGES.items():
        if package == "multifrontal" and system.comm.size > 1:
            continue
        system.mass.solvers.choice.direct = "auto" if package == "multifrontal" else "mumps"
        PETSc.Options().delValue("mat_mumps_icntl_7")
        PETSc.Options().insertString(options)
        with closing(SaddleSolver(system.mass.solvers).factor(terms)) as solver:
            actions: list[Callable[[], object]] = [partial(solver.factor, terms)]
            actions += [partial(solver.solve, system.velocity.random(width)) for width in (1, 2, 7)]
            times[package] = [min(timeit.repeat(act, number=1, repeat=4)) for act in actions]
    return {"times": times}


_REFINED = "-ksp_type fgmres -ksp_rtol 1e-12"
SOLVERS = {
    "multifrontal": "",
    "MUMPS": "-pc_factor_mat_solver_type mumps",
    "MUMPS, low rank": f"{_REFINED} -mat_mumps_icntl_35 2 -mat_mumps_cntl_7 1e-7",
    "MUMPS, single": f"{_REFINED} -pc_precision single",
    "iterative": "",
}


def solves_in_3d(level: int, solver: str) -> Figures:
    """The time step's matrix of `sphere` about a uniform stream, and the mass projection."""
    from stillwake.case.meshed_flow import MeshedFlow, make_mesh

    case = sw.load_case("sphere", {"mesh.level": level, "limits.memory_gb": 1e3})
    comm = MPI.COMM_WORLD
    domain = MeshedFlow(case, comm, make_mesh(case, comm), "").domain
    stream = np.tile([1.0, 0.0, 0.0], len(domain.space.nodes.ids))
    stream = domain.boundary_values + domain.P @ (domain.P.T @ stream)
    M = own_rows(domain.M)
    A = own_rows(domain.free_jacobian(stream, case.viscosity))
    load = multiply(domain.M, domain.velocity.random(1))
    figures = {}
    PETSc.Options().insertString(SOLVERS[solver])
    with closing(SaddleSolver(domain.solvers, iterative=solver == "iterative")) as saddle:
        for name, weight in (("step", -1.0), ("mass", 0.0))[: 1 + (solver == "iterative")]:
            figures[f"{name} set-up"] = timeit.timeit(
                partial(saddle.factor, [(30.0, M), (weight, A)]), number=1
            )
            figures[name] = min(timeit.repeat(partial(saddle.solve, load), number=1, repeat=2))
            figures[f"{name} iterations"] = getattr(saddle.solver, "iterations", 0)
    return figures | {"unknowns": domain.velocity.size}


def gym(folder: str, level: int) -> Figures:
    """Medians of an environment's steps and resets, and of as many bare steps, in turn."""
    case = sw.load_case("dfg", {"mesh.level": level})
    env = sw.environment(case, folder)
    flow = sw.Study(case, folder).simulation(phase=0)
    steps = round(env.sample_time / env.simulation.dt)
    u = np.array([0.1, -0.1])
    actions: dict[str, Callable[[], object]] = {
        "reset": env.reset,
        "step": lambda: env.step(u),
        "bare": lambda: [flow.step(u) for _ in range(steps)],
    }
    times = [[timeit.timeit(act, number=5) / 5 for act in actions.values()] for _ in range(40)]
    return dict(zip(actions, np.median(times, axis=0), strict=True)) | {"steps": steps}


def shedding(folder: str, scheme: str, level: int, dt: float, end: float) -> Figures:
    from peers import splitting

    if scheme == "splitting":
        found = splitting.simulate(level, dt, end)
    else:
        study = _study(folder, "dfg", level, 100)
        study.run("spectrum")
        started = time.perf_counter()
        forces = []
        with closing(study.simulation(dt=dt, disturbance=splitting.KICK)) as flow:
            while flow.t < end:
                flow.step()
                forces.append((flow.drag, flow.lift))
        found = splitting.Shedding.from_forces(time.perf_counter() - started, dt, np.array(forces))
    return vars(found) | {"in_ranges": found.in_published_ranges}


def sweep(folder: str, level: int, points: list[float]) -> Figures:
    started = time.perf_counter()
    case = sw.load_case("channel", {"mesh.level": level})
    if not sw.sweep(case, points, until="gain", output=folder).succeeded:
        raise RuntimeError("a point of the sweep failed")
    return {"seconds": time.perf_counter() - started}


if __name__ == "__main__":
    figures = globals()[sys.argv[1]](**json.loads(sys.argv[2]))
    peaks = MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9)
    if peaks is not None:
        print(json.dumps(figures | {"gigabytes": max(peaks)}))
