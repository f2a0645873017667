"""The Gymnasium environment, on the smallest wake."""

import sys
import warnings
from functools import partial

import gymnasium
import numpy as np
import pytest
from commands import POST, ROOT, SUPPORT, python
from gym_on_ranks import episode
from gymnasium.utils.env_checker import check_env

import stillwake as sw
from stillwake.flow.stepping.implicit import ImplicitStep

CASE = sw.load_case(POST, {"control.limit": 0.5, "control.capture": "off"})


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return sw.run(CASE, tmp_path_factory.mktemp("gym"), until="shedding", skip="reduce").folder


def test_gymnasium_s_own_checks_pass_without_a_warning(folder):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        check_env(sw.environment(CASE, folder, render_mode="rgb_array"))


def test_an_episode_is_the_bare_simulation_with_held_and_limited_inputs(folder):
    env = sw.environment(
        CASE, folder, reward=lambda info: info["lift"], sample_time=0.16, periods=0.08
    )
    observation, info = env.reset(options={"phase": 0.25})
    flow, steps = (
        sw.Study(CASE, folder).simulation(phase=0),
        round(env.sample_time / env.simulation.dt),
    )
    while np.abs(flow.y - observation).max() > 1e-6:
        assert flow.t < 0.27 * env.period
        flow.step()
    assert flow.t > 0.23 * env.period and info["t"] == 0
    for count, action in enumerate(([0.1, -0.2], [3.0, 0.0], [0.0, -3.0]), 1):
        lifts = [(flow.step(np.clip(action, -0.5, 0.5)), flow.lift)[1] for _ in range(steps)]
        observation, reward, terminated, truncated, info = env.step(action)
        np.testing.assert_allclose(observation, flow.y, atol=1e-6)
        assert reward == pytest.approx(np.mean(lifts)) and (terminated, truncated) == (
            False,
            count == 3,
        )
        assert info["t"] == pytest.approx(count * env.sample_time)


@pytest.mark.parametrize(("reward", "free"), [("energy", -1), ("drag", 0)])
def test_the_free_shedding_earns_the_reference_reward(folder, reward, free):
    env = sw.environment(CASE, folder, reward=reward, sample_time=0.2)
    assert len({env.reset(seed=seed)[1]["phase"] for seed in range(8)}) > 4
    rewards = [env.step([0, 0])[1] for _ in range(round(2 * env.period / 0.2))]
    assert np.mean(rewards) == pytest.approx(free, abs=0.02)


@pytest.mark.parametrize("feedback", ["state", "output"])
def test_our_policy_stills_the_wake_in_every_episode(folder, feedback):
    case = CASE.updated({"control.feedback": feedback, "control.order": 10})
    env = sw.environment(case, folder, periods=6)
    policy, firsts = env.policy(), []
    for _ in range(2):
        (observation, _), truncated, rewards = env.reset(seed=1), False, []
        while not truncated and not (firsts and len(rewards) > 20):
            observation, reward, _, truncated, _ = env.step(policy(observation))
            rewards.append(reward)
        assert firsts or rewards[-1] > -1e-2
        firsts.append(rewards[:20])
    assert firsts[0] == firsts[1]


@pytest.mark.slow
def test_vector_environments_agree_with_a_single_one(folder, tmp_path):
    (tmp_path / "vector.py").write_text(f"""
import gymnasium, numpy as np, stillwake as sw
if __name__ == "__main__":
    case = sw.load_case({str(POST)!r}, {{"control.limit": 0.5, "control.capture": "off"}})
    for mode in ("sync", "async", "vector_entry_point"):
        envs = gymnasium.make_vec(
            "stillwake.gym:Stillwake-v0", 2, mode, case=case, output={str(folder)!r}
        )
        envs.reset(seed=3)
        np.save(mode, envs.step(np.array([[0.0, 0.0], [0.2, 0.1]]))[0])
        envs.close()
""")
    python("vector.py", cwd=tmp_path)
    env = gymnasium.make(sw.environment(CASE, folder).spec)
    env.reset(seed=4)
    right = env.step([0.2, 0.1])[0]
    for mode in ("sync", "async", "vector_entry_point"):
        np.testing.assert_allclose(np.load(tmp_path / f"{mode}.npy")[1], right, rtol=1e-5)


def test_two_ranks_play_the_episode_of_one(folder, tmp_path, many):
    case = CASE.updated({"control.noise": 1e-3})
    right = episode(case, folder)
    python(SUPPORT / "gym_on_ranks.py", folder, tmp_path / "found.npy", ranks=many)
    np.testing.assert_allclose(np.load(tmp_path / "found.npy"), right, rtol=1e-4)


def test_misuse_is_named(folder, monkeypatch):
    for options, words in (
        ({"reward": "lift"}, "The reward is"),
        ({"sample_time": 0}, "sample_time must be"),
        ({"periods": float("nan")}, "periods must be"),
        ({"render_mode": "human"}, "HumanRendering"),
    ):
        with pytest.raises(sw.InputError, match=words):
            sw.environment(CASE, folder, **options)
    with pytest.raises(sw.InputError, match="does not shed"):
        sw.environment(CASE.updated(reynolds=20), folder / "stable")
    env = sw.environment(CASE, folder)
    with pytest.raises(sw.InputError, match="reset first"):
        env.step([0, 0])
    with pytest.raises(sw.InputError, match="only option"):
        env.reset(options={"fase": 0.5})
    env.reset()
    for action in ([0.1], [0, np.nan], "up", [1j, 0]):
        with pytest.raises(sw.InputError, match="The input must"):
            env.step(action)
    with pytest.raises(sw.InputError, match="observation must be real"):
        env.policy()([1j, 0])
    monkeypatch.delitem(sys.modules, "stillwake.gym.wake")
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(sw.InputError, match=r"pip install .*gym"):
        sw.environment(CASE, folder)


@pytest.mark.validation
def test_the_example_ranks_our_policy_first(tmp_path):
    print(lines := python(ROOT / "examples" / "gym_dfg.py", cwd=tmp_path, timeout=1800))
    free, proportional, ours = (
        float(line.split()[-4].rstrip(",")) for line in lines.splitlines()[-3:]
    )
    assert ours < proportional < free


def test_a_copy_that_blows_up_is_truncated_and_leaves_the_other_alone(folder):
    options = {"case": CASE.updated({"control.limit": 1e3}), "output": folder, "sample_time": 0.8}
    envs = gymnasium.make_vec("stillwake.gym:Stillwake-v0", 2, **options)
    envs.reset(options={"phase": 0})
    with pytest.warns(RuntimeWarning, match="blew up"):
        seen, _, terminated, truncated, info = envs.step([[1e3, 1e3], [0.1, 0]])
    assert truncated.tolist() == [True, False] and not terminated.any()
    assert info["t"][0] < info["t"][1] == pytest.approx(0.8)
    env = sw.environment(**options)
    env.reset(options={"phase": 0})
    np.testing.assert_allclose(seen[1], env.step([0.1, 0])[0], rtol=1e-5)


def test_a_closed_environment_can_be_reset(folder):
    env = sw.environment(CASE, folder)
    steps = []
    for _ in range(2):
        env.reset(seed=2)
        steps.append(env.step([0.1, 0.2])[0])
        env.close()
    assert np.array_equal(*steps)


def test_an_action_arrives_after_the_delay(folder):
    env = sw.environment(CASE.updated({"control.delay": 0.4}), folder, sample_time=0.16)
    for _ in range(2):
        env.reset(seed=0)
        inputs = [env.step([0.1 * count, 0])[4]["input"][0] for count in range(1, 6)]
        assert inputs == pytest.approx([0, 0, 0.1, 0.2, 0.3])


def test_the_native_vector_environment_plays_like_gymnasium_s_own(folder):
    options = {"case": CASE.updated({"control.noise": 0.01}), "output": folder, "periods": 0.05}
    played = []
    for mode in (None, "sync"):
        envs = gymnasium.make_vec("stillwake.gym:Stillwake-v0", 3, mode, **options)
        envs.reset(seed=5)
        actions = np.random.default_rng(0).standard_normal((8, 3, 2))
        played.append([envs.step(action) for action in actions])
        assert (type(envs).__name__ == "WakeVectorEnv") == (mode is None)
    assert any(step[3].all() for step in played[0])
    for ours, theirs in zip(*played, strict=True):
        for found, right in zip(ours[:4], theirs[:4], strict=True):
            np.testing.assert_allclose(found, right, rtol=1e-5)
        np.testing.assert_allclose(ours[4]["drag"], theirs[4]["drag"])


def test_a_vector_policy_is_that_of_each_copy(folder):
    envs = gymnasium.make_vec("stillwake.gym:Stillwake-v0", 2, case=CASE, output=folder)
    env = sw.environment(CASE, folder)
    all_seen, seen = (
        envs.reset(options={"phase": [0, 0.5]})[0],
        env.reset(options={"phase": 0.5})[0],
    )
    for_all, for_one = envs.policy(), env.policy()
    for _ in range(10):
        all_seen, seen = envs.step(for_all(all_seen))[0], env.step(for_one(seen))[0]
    np.testing.assert_allclose(all_seen[1], seen, rtol=1e-5)
    with pytest.raises(sw.InputError, match="each of the 2 copies"):
        envs.step([[0, 0]])


def test_a_study_s_flows_step_together_like_single_ones(folder):
    study, inputs = sw.Study(CASE, folder), [[0.1, 0], [0, -0.2]]
    flows = study.simulations([0.6, 0.1])
    alone = [study.simulation(phase=phase) for phase in (0.6, 0.1)]
    for _ in range(5):
        sw.step_together(flows, inputs)
        right = [flow.step(u) for flow, u in zip(alone, inputs, strict=True)]
    np.testing.assert_allclose([flow.y for flow in flows], right, rtol=1e-9)
    for phases in ([], 0.5, [-1], ["a"]):
        with pytest.raises(sw.InputError, match="phases must list"):
            study.simulations(phases)


def assert_same(ours, theirs):
    """For what a reset or a step returns."""
    if isinstance(theirs, dict):
        assert ours.keys() == theirs.keys()
        ours, theirs = [ours[key] for key in theirs], list(theirs.values())
    if isinstance(theirs, list | tuple):
        for pair in zip(ours, theirs, strict=True):
            assert_same(*pair)
    else:
        assert np.asarray(ours).dtype == np.asarray(theirs).dtype
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-9)


NOISY = CASE.updated({"control.noise": 0.01})


def test_masks_limits_seeds_and_attributes_are_those_of_the_sync_mode(folder):
    def play(mode):
        options = {"case": NOISY, "output": folder, "max_episode_steps": 3}
        envs = gymnasium.make_vec("stillwake.gym:Stillwake-v0", 3, mode, **options)
        played = [envs.reset(seed=5), envs.np_random_seed]
        masks = {0: [False, True, False], 2: [True, False, False], 6: [True, False, True]}
        for step, action in enumerate(np.random.default_rng(0).standard_normal((9, 3, 2))):
            played.append(envs.step(action))
            if step in masks:
                asked = {"reset_mask": np.array(masks[step])}
                played.append(envs.reset(seed=20 if step == 2 else None, options=asked))
        envs.set_attr("label", [1, 2, 3])
        envs.set_attr("pair", np.ones(3))
        played += [envs.get_attr(name) for name in ("label", "pair", "period")]
        played += [envs.np_random_seed, [each.random() for each in envs.np_random]]
        return [*played, envs.call("reset", seed=1)]

    ours = play(None)
    assert_same(ours, play("sync"))
    assert ours[1] == (5, 6, 7) and ours[5][3].tolist() == [True, False, True]


def test_misuse_of_the_vector_environment_is_named(folder, monkeypatch):
    make = partial(gymnasium.make_vec, "stillwake.gym:Stillwake-v0", 2, case=CASE, output=folder)
    for limit in (0, 2.5):
        with pytest.raises(sw.InputError, match="max_episode_steps must be"):
            make(max_episode_steps=limit)
    envs = make(max_episode_steps=-1)
    with pytest.raises(sw.InputError, match="without reset_mask first"):
        envs.reset(options={"reset_mask": [True, False]})
    for mask in ([1, 0], [True], [False, False]):
        with pytest.raises(sw.InputError, match="must be 2 booleans"):
            envs.reset(options={"reset_mask": mask})
    with pytest.raises(sw.InputError, match="each of the 2 copies"):
        envs.set_attr("label", [1])
    monkeypatch.setitem(sys.modules, "stillwake.gym.sb3", None)
    with pytest.raises(sw.InputError, match="pip install stable-baselines3"):
        envs.to_sb3()


@pytest.mark.validation
def test_stable_baselines3_learns_as_from_its_own_copies_with_fewer_solves(folder, monkeypatch):
    sb3 = pytest.importorskip("stable_baselines3")
    vec_env = sb3.common.vec_env
    solves, solve = [], ImplicitStep.solve
    monkeypatch.setattr(ImplicitStep, "solve", lambda *given: solves.append(1) or solve(*given))
    options = {"case": NOISY, "output": folder, "max_episode_steps": 20}

    def train(envs):
        envs.seed(3)
        played = [envs.reset(), *(envs.step(np.full((4, 2), 0.1)) for _ in range(22))]
        assert played[20][2].all() and "terminal_observation" in played[20][3][0]
        solves.clear()
        agent = sb3.PPO("MlpPolicy", vec_env.VecMonitor(envs), n_steps=32, seed=0).learn(512)
        returns = [episode["r"] for episode in agent.ep_info_buffer]
        return [*played, envs.reset_infos], returns, len(solves)

    ours = train(gymnasium.make_vec("stillwake.gym:Stillwake-v0", 4, **options).to_sb3())
    make = partial(gymnasium.make, "stillwake.gym:Stillwake-v0", **options)
    theirs = train(vec_env.DummyVecEnv([make] * 4))
    assert_same(ours[0], theirs[0])
    assert len(ours[1]) == 24 and ours[1] == pytest.approx(theirs[1], rel=1e-4)
    assert 4 * ours[2] == theirs[2] > 0
