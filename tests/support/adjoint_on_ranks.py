"""Run under mpiexec: a study's adjoint modes are left eigenvectors of its system with a lag."""

import sys

import numpy as np

import stillwake as sw
from stillwake.core.blocks import inner
from stillwake.core.sparse import multiply

study = sw.Study(sw.load_case("dfg", {"mesh.level": 0, "actuators.2.lag": 0.03}), sys.argv[1])
system, spectrum = study.system, study.spectrum
W, values = spectrum.adjoint, spectrum.eigenvalues[spectrum.foremost]
# Fields without divergence, in which the lag's state has its full weight.
X = system.mass.solve(multiply(system.M, system.velocity.random(4)))
X[system.velocity.ids == system.velocity.size - 1] = 100.0
left = inner(system.comm, W, system.apply(X))
right = values[:, None] * inner(system.comm, W, multiply(system.M, X))
np.testing.assert_allclose(left, right, rtol=1e-5)
pairing = inner(system.comm, W, multiply(system.M, spectrum.modes[:, spectrum.foremost]))
np.testing.assert_allclose(pairing, np.eye(len(values)), atol=1e-8)
