"""A lid-driven cavity's Oseen matrices, as DOLFINx scripts assemble them, against dense solves."""

from itertools import islice

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc

import stillwake as sw
from stillwake.core.sparse import from_rows, own_rows

COMM = MPI.COMM_WORLD
OMEGAS = [0.0, 3.0]


def whole(matrix):
    copy = matrix.convert("aij", PETSc.Mat())
    return np.vstack(COMM.allgather(own_rows(copy).toarray()))


def spread(dense):
    rows = np.array_split(dense, COMM.size)[COMM.rank]
    return from_rows(COMM, rows, len(np.array_split(dense.T, COMM.size)[COMM.rank]))


def assembled(form, bcs=(), **options):
    matrix = petsc.assemble_matrix(fem.form(form), bcs=list(bcs), **options)
    matrix.assemble()
    return matrix


def load(form, **options):
    vector = petsc.assemble_vector(fem.form(form), **options)
    for part in vector.getNestSubVecs() if vector.getType() == "nest" else [vector]:
        part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    return vector


class Cavity:
    def __init__(self):
        square = mesh.create_unit_square(COMM, 4, 4)
        self.V = V = fem.functionspace(square, ("Lagrange", 2, (2,)))
        self.Q = Q = fem.functionspace(square, ("Lagrange", 1))
        square.topology.create_connectivity(1, 2)
        self.rim = mesh.exterior_facet_indices(square.topology)
        self.bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, self.rim), V)]
        self.x = ufl.SpatialCoordinate(square)
        self.forms = self.on(*map(ufl.TrialFunction, (V, Q)), *map(ufl.TestFunction, (V, Q)))
        self.b, self.c = load(self.forms["b"]), load(self.forms["c"])

    def on(self, u, p, v, q):
        x = self.x
        wind = ufl.as_vector([x[1], -x[0]])
        return {
            "m": ufl.inner(u, v) * ufl.dx,
            "a": -(0.1 * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.inner(ufl.grad(u) * wind, v))
            * ufl.dx,
            "g": p * ufl.div(v) * ufl.dx,
            "j": -q * ufl.div(u) * ufl.dx,
            "pq": p * q * ufl.dx,
            "q": fem.Constant(self.V.mesh, 0.0) * q * ufl.dx,
            "b": x[1] ** 2 * v[0] * ufl.dx,
            "c": x[0] * x[1] * v[1] * ufl.dx,
        }

    def response(self):
        """On the null space of the constraint, from matrices without boundary conditions."""
        M, A, G = (whole(assembled(self.forms[name])) for name in "mag")
        is_fixed = np.zeros(2 * len(self.V.tabulate_dof_coordinates()), bool)
        is_fixed[self.bcs[0].dof_indices()[0]] = True
        is_fixed = np.concatenate(COMM.allgather(is_fixed[: self.b.local_size]))
        Z = scipy.linalg.null_space(np.vstack([G.T, np.eye(len(M))[is_fixed]]))
        b, c = (np.concatenate(COMM.allgather(port.array)) @ Z for port in (self.b, self.c))
        return [c @ np.linalg.solve(Z.T @ (1j * omega * M - A) @ Z, b) for omega in OMEGAS]

    def blocks(self):
        M, A, G = (assembled(self.forms[name], self.bcs) for name in "mag")
        return {"M": M, "A": A, "G": G, "B": self.b, "C": [self.c]}

    def pencil(self, kind, pressure_block=0.0, pins=()):
        f, Q = self.forms, self.V.mesh
        bcs = [*self.bcs, *pins]
        corner, zero = (fem.Constant(Q, size) * f["pq"] for size in (pressure_block, 0.0))
        A = assembled([[f["a"], f["g"]], [f["j"], corner]], bcs, kind=kind)
        E = assembled([[f["m"], None], [None, zero]], bcs, kind=kind, diag=0.0)
        B, C = (load([f[name], f["q"]], kind=kind) for name in "bc")
        return {"E": E, "A": A, "B": B, "C": C}

    def mixed(self):
        W = fem.functionspace(
            self.V.mesh, basix.ufl.mixed_element([self.V.ufl_element(), self.Q.ufl_element()])
        )
        f = self.on(*ufl.TrialFunctions(W), *ufl.TestFunctions(W))
        dofs = fem.locate_dofs_topological((W.sub(0), self.V), 1, self.rim)
        bcs = [fem.dirichletbc(fem.Function(self.V), dofs, W.sub(0))]
        A, E = assembled(f["a"] + f["g"] + f["j"], bcs), assembled(f["m"], bcs)
        return {"E": E, "A": A, "B": load(f["b"]), "C": load(f["c"])}


def variants(cavity):
    blocks, forms = cavity.blocks(), cavity.forms
    b, c = cavity.b.array.copy(), cavity.c.array.copy()
    yield "blocks", blocks
    yield "own rows", blocks | {"B": b[:, None], "C": c[None]}
    whole_b, whole_c = (np.concatenate(COMM.allgather(port)) for port in (b, c))
    yield "other layouts", blocks | {"B": spread(whole_b[:, None]), "C": spread(whole_c[None])}
    yield "whole ports", blocks | {"B": whole_b, "C": whole_c}
    yield "untouched M", blocks | {"M": assembled(forms["m"]), "G": assembled(forms["g"])}
    yield "J", blocks | {"G": None, "J": assembled(forms["j"], cavity.bcs)}
    yield "BAIJ", blocks | {"A": assembled(forms["a"], cavity.bcs, kind="baij")}
    penalised = assembled(forms["a"])
    penalised.axpy(-1.0, assembled(forms["a"], cavity.bcs, diag=1e30))
    penalised.axpy(1.0, assembled(forms["a"], cavity.bcs, diag=0.0))
    yield "penalty", blocks | {"A": penalised, "M": assembled(forms["m"])}
    yield "blocked", cavity.pencil("mpi")
    yield "nest", cavity.pencil("nest")
    yield "tiny block", cavity.pencil("mpi", 1e-10) | {"B": b, "C": c}
    centre = fem.locate_dofs_geometrical(cavity.Q, lambda x: np.hypot(*(x[:2] - 0.25)) < 1e-9)
    yield "pinned", cavity.pencil("mpi", pins=[fem.dirichletbc(0.0, centre, cavity.Q)])
    yield "mixed", cavity.mixed()


def check_variants(cavity, most=None):
    wanted = cavity.response()
    for name, given in islice(variants(cavity), most):
        matrices = [value for value in given.values() if isinstance(value, PETSc.Mat)]
        before = [(matrix.getType(), whole(matrix).tobytes()) for matrix in matrices]
        system = sw.load_system(given)
        assert [(matrix.getType(), whole(matrix).tobytes()) for matrix in matrices] == before
        # 98 free velocities, and 24 pressures beside the constant.
        assert system.order == 74, (name, system.notes)
        found = sw.frequency_response(system, OMEGAS).ravel()
        assert found == pytest.approx(wanted, rel=1e-8), name
        notes = " ".join(system.notes)
        said = (
            ["65 in all", "taken as pressures"] if name == "pinned" else ["64 in all", "enclosed"]
        )
        assert all(words in notes for words in said), (name, notes)
        assert len(system.B) == cavity.b.local_size, name


def check_refusals(cavity):
    blocks, forms = cavity.blocks(), cavity.forms
    with_nan = cavity.b.copy()
    with_nan.array[:1] = np.nan if COMM.rank == COMM.size - 1 else 0.0
    indefinite = assembled(forms["m"])
    indefinite.shift(-0.19 / 32)  # an inner vertex has 0.2 of a cell's area on the diagonal
    gone = blocks["M"].copy()
    gone.destroy()
    free = PETSc.Mat().createPython(blocks["A"].sizes, comm=COMM)
    cases = {
        "B holds NaN": {"B": with_nan},
        "A is not assembled": {"A": petsc.assemble_matrix(fem.form(forms["a"]))},
        "was destroyed": {"M": gone},
        "type python": {"A": free},
        "not symmetric": {"M": assembled(forms["m"] - 0.001 * forms["a"], cavity.bcs)},
        "zero or negative eigenvalue": {"M": indefinite},
        "Other may be the mass matrix": {"M": None, "Other": blocks["M"]},
        "Grad may be the constraint": {"G": None, "Grad": blocks["G"]},
        "162": {"B": np.ones(cavity.b.local_size + 1)},
        "discrete-time": {"Ts": 0.1},
    }
    if COMM.size > 1:
        cases["same names"] = {f"only{COMM.rank}": 1.0}
        cases["differs between the ranks"] = {"B": np.full(162, 1.0 + COMM.rank)}
        with pytest.raises(sw.InputError, match="cannot be eliminated from distributed"):
            sw.load_system(cavity.pencil("mpi", 1.0))
    for words, changes in cases.items():
        with pytest.raises(sw.InputError, match=words):
            sw.load_system(blocks | changes)


def check_study(study):
    own = study.system
    system = sw.load_system({name: getattr(own, name) for name in "MAGBCD"})
    assert system.notes == () and np.array_equal(system.B, own.B)
    wanted = sw.frequency_response(own, OMEGAS)
    assert sw.frequency_response(system, OMEGAS) == pytest.approx(wanted, rel=1e-9)
    K, wanted = (sw.solve_riccati(each).K for each in (system, own))
    assert np.abs(K - wanted).max() < 1e-6 * COMM.allreduce(np.abs(wanted).max(), MPI.MAX)
