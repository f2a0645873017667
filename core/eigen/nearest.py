"""The eigenvalue next to a good guess, at the cost of a factorisation or two."""

from stillwake.core.arnoldi import mass_norm
from stillwake.core.blocks import inner
from stillwake.core.eigen.basics import LARGEST_RESIDUAL, SAME
from stillwake.core.sparse import multiply
from stillwake.core.system import System, random_load, with_solver_threads

# So many solves cost about as much as a factorisation at a better shift.
_SOLVES = 15
_SHIFTS = 4
# As a share of the guess: how far a shift moves aside if it is an eigenvalue itself.
_ASIDE = 1e-3


@with_solver_threads
def nearest_eigenvalue(system: System, guess: complex) -> complex | None:
    """By inverse iteration, whose shift follows the estimate. None if that does not converge.

    The result is an eigenvalue, but nothing shows that no other one is nearer.
    """
    system = system.balanced
    is_real = abs(guess.imag) <= SAME * abs(guess)
    estimate = guess.real if is_real else guess
    load = random_load(system)
    with system.solver(complex_shifts=not is_real) as solver:
        for _ in range(_SHIFTS):
            shift = solver.factor_near(estimate, _ASIDE * abs(guess))
            image = solver.solve(load)
            for _ in range(_SOLVES):
                mode = image / mass_norm(system, image)[0]
                load = multiply(system.M, mode)
                image = solver.solve(load)
                theta = inner(system.comm, load.conj(), image).item()
                estimate = shift - 1 / theta
                if mass_norm(system, image - theta * mode)[0] <= LARGEST_RESIDUAL * abs(theta):
                    return complex(estimate.real, abs(estimate.imag))
    return None
