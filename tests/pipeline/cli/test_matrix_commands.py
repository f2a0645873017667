"""`lqr` and `reduce` on files with weights, other names and faults, on 1 and 2 ranks."""

import numpy as np
from commands import ROOT, python, summary
from dense_reference import Dense, random_matrices, relative, with_mixed_in, with_planted_modes
from scipy.io import loadmat, savemat

SYSTEM = random_matrices(2, n=24, shift=0.9)
R, Q = np.array([[2.0, 0.5], [0.5, 1.0]]), np.eye(3) + 1
N, DENSE = np.array([[0.3, 0.0], [-0.2, 0.4], [0.0, 0.1]]), Dense(SYSTEM)
TYPED = "--input-weight '2 .5; .5 1' --output-weight '[[2,1,1], [1,2,1], [1,1,2]]'"
# Each with its folder, and the words that it must print.
COMMANDS = [
    ("lqr weights.mat", "unit", "weights: Q, R, N. They were NOT used"),
    ("lqr weights.mat", "file", "done in"),
    ("lqr weights.mat --weights weights.mat --input-weight 3", "both", "R is taken from the"),
    (f"lqr weights.mat {TYPED} --cross-weight '.3,0;-.2,.4;0,.1'", "typed", "D has no effect"),
    ("lqr long.mat --name M=none", "long", "done in"),
    ("lqr weights.mat --input-weight '1,2;3'", "none", "status 2: The rows of --input-weight"),
    ("lqr weights.mat --input-weight state.mat", "none", "use --weights"),
    ("lqr weights.mat --name Mass", "none", "status 2: --name needs ROLE=NAME"),
    ("reduce weights.mat --name Q=Q", "none", "status 2: There is no role 'Q'"),
    ("reduce weights.mat --name K=F", "none", "status 2: --name K names"),
    ("reduce weights.mat --order 4 --no-truncate", "none", "status 2: --order truncates"),
    ("reduce weights.mat --gain plus.mat", "loop", "pass --name K=-F"),
    ("reduce weights.mat --gain plus.mat --name K=-F", "loop", "closed loop, order"),
]
PARALLEL_COMMANDS = [
    ("lqr weights.mat --weights weights.mat", "file", "Q of 3 x 3, R of 2 x 2, N of 24 x 2"),
    ("lqr weights.mat --weights weights.mat", "file", "kept from an earlier run"),
    ("lqr weights.mat --weights state.mat --name Q=Qx", "state", "(from Qx)"),
    ("lqr long.mat", "long", "status 2: long.mat: There is no M, but Mass"),
    ("lqr long.mat --name M=Mass", "long", "done in"),
    ("lqr weights.mat --cross-weight '9,0;0,0;0,0'", "none", "status 2: The cross weight N is"),
    ("lqr hidden.mat", "none", "status 1: The system cannot be stabilised: the inputs (B)"),
    ("lqr large.mat --name A=-A", "none", "status 2: Nearly all modes"),
    ("reduce integrator.mat --tol 1e-4", "integrator", "poles on the imaginary axis, at ω = 0."),
]
# The folders whose gain leaves the weights of weights.mat unused.
WARNED = ("unit", "typed", "state")


def assert_commands(tmp_path, commands, ranks):
    hidden, marginal = with_planted_modes([0.7 + 0j], 30), with_mixed_in([[0.0]])
    hidden["B"][-1] = 0
    state = {"Qx": SYSTEM["C"].T @ Q @ SYSTEM["C"], "R": R, "N": SYSTEM["C"].T @ N}
    files = {
        "weights": SYSTEM | {"Q": Q, "R": R, "N": SYSTEM["C"].T @ N},
        "state": state,
        "long": {"Mass" if name == "M" else name: matrix for name, matrix in SYSTEM.items()},
        "hidden": hidden,
        "large": with_planted_modes([]),
        "plus": {"F": -DENSE.gain()},
        "integrator": marginal,
    }
    for name, arrays in files.items():
        savemat(tmp_path / f"{name}.mat", arrays)
    lines = [f"{command} -o {folder} --overwrite" for command, folder, _ in commands]
    (tmp_path / "commands").write_text("\n".join(lines))
    script = ROOT / "tests" / "support" / "matrices_on_ranks.py"
    outputs = python(script, "commands", ranks=ranks, cwd=tmp_path).split("=====")
    for (command, _, words), output in zip(commands, outputs[:-1], strict=True):
        assert words in output, (command, output)

    folders = {folder for _, folder, _ in commands}
    gains = dict.fromkeys(("file", "typed", "state"), DENSE.gain(R, Q, N))
    gains |= {"unit": DENSE.gain(), "long": DENSE.gain(), "both": DENSE.gain(3.0, Q, N)}
    for folder in folders & gains.keys():
        assert relative(loadmat(tmp_path / folder / "gain.mat")["K"], gains[folder]) < 1e-6, folder
    for folder in folders - {"none"}:
        assert bool(summary(tmp_path / folder).get("warnings")) == (folder in WARNED), folder
    model = loadmat(tmp_path / "integrator" / "rom.mat")
    slow = model["C"] @ np.linalg.solve(1e-3j * np.eye(len(model["A"])) - model["A"], model["B"])
    assert np.linalg.norm(slow - Dense(marginal).response([1e-3])[0], 2) <= 1e-4
    assert not list((tmp_path / "none").glob("*.mat"))


def test_the_commands_use_or_name_all_that_they_are_given(tmp_path):
    assert_commands(tmp_path, COMMANDS + PARALLEL_COMMANDS, ranks=1)


def test_two_ranks_do_the_same(tmp_path):
    assert_commands(tmp_path, PARALLEL_COMMANDS, ranks=2)
