"""Real ALE: preprocessing, episode boundaries, experts that see the game their own way, and training."""

import json
from pathlib import Path

import ale_py
import cv2
import gymnasium
import numpy as np
import pyarrow.parquet as pq
import pytest
import torch
from gymnasium import wrappers
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3 import DQN
from stable_baselines3.common import atari_wrappers
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack
from toys import actions_and_gaps, load_expert, read_labels, same_weights, trained

from adapmen_ray import load_student, train
from adapmen_ray.core.buffer import Buffer
from adapmen_ray.envs.lookup import find_task
from adapmen_ray.fleet.planning import make_job
from adapmen_ray.methods.lookup import RunSettings
from adapmen_ray.plugins.atari import experts as atari
from adapmen_ray.plugins.atari.emulator import Emulator
from adapmen_ray.plugins.atari.frames import grey_of, shrink
from adapmen_ray.plugins.atari.ram.q_lambda import lambda_returns
from adapmen_ray.registry import ATARI_NAMES, SHIPPED_EXPERTS
from adapmen_ray.settings.sources import from_words

gymnasium.register_envs(ale_py)
NOT_STICKY = {"repeat_action_probability": 0.0}
QUICK = {"learner.updates": 2, "learner.batch_size": 8}


def plain(game):
    return gymnasium.make(f"ALE/{game}-v5", frameskip=1, **NOT_STICKY)


def always_fire(observation):
    return 1


@pytest.mark.slow
@pytest.mark.parametrize("game", ["Pong", "MsPacman", "DemonAttack"])
def test_frames_and_scores_are_those_of_gymnasiums_wrappers_and_of_the_vector_environment(game):
    task = find_task(f"ALE/{game}-v5", NOT_STICKY)
    ours, native = task.make(), task.make_native_batch(1)
    wrapped = wrappers.FrameStackObservation(
        wrappers.AtariPreprocessing(plain(game), noop_max=0), 4, padding_type="zero"
    )
    first = ours.reset(seed=0)[0]
    assert np.array_equal(first, wrapped.reset(seed=0)[0]) and np.array_equal(first, native.reset(seed=0)[0][0])
    rewards = []
    for action in np.random.default_rng(0).integers(ours.action_space.n, size=50).repeat(5):
        frames, reward, *_ = ours.step(action)
        theirs, vector = wrapped.step(action), native.step(np.array([action]))
        assert np.array_equal(frames, theirs[0]) and np.array_equal(frames, vector[0][0])
        assert reward == theirs[1] == vector[1][0]
        rewards.append(reward)
    assert frames.dtype == np.uint8 and max(np.abs(rewards)) >= (1 if game == "Pong" else 10)


@pytest.mark.parametrize("height", [210, 214, 230, 250])
def test_any_screen_is_greyed_and_shrunk_as_opencv_does_it(height):
    for screen in np.random.default_rng(0).integers(256, size=(50, height, 160, 3), dtype=np.uint8):
        grey = cv2.cvtColor(screen, cv2.COLOR_RGB2GRAY)
        assert np.array_equal(grey_of(screen), grey)
        assert np.array_equal(shrink(grey), cv2.resize(grey, (84, 84), interpolation=cv2.INTER_AREA))


def test_actions_stick_on_a_quarter_of_frames_and_a_seed_repeats_the_game():
    console, stuck = Emulator("pong"), []
    console.reset(0)
    for _ in range(2000):
        before = console.held
        console.advance(2 if before != console.actions[2] else 3, frames=1)
        stuck.append(console.held == before)
    assert np.mean(stuck) == pytest.approx(0.25, abs=0.03)
    console, ends = Emulator("demon_attack"), []
    for seed in (1, 2, 1):
        console.reset(seed)
        for step in range(200):
            console.advance(step % 6)
        ends.append(console.ram().tobytes())
    assert ends[0] == ends[2] != ends[1]


def test_the_vector_environment_is_sticky_too():
    native = find_task("ALE/Pong-v5", {}).make_native_batch(2)
    native.reset(seed=0)
    frames = [native.step(np.full(2, 2 + step % 2))[0].copy() for step in range(60)]
    assert any(not np.array_equal(*pair) for pair in frames)


def frames_of(labels, name):
    return np.frombuffer(b"".join(labels[name].to_pylist()), np.uint8).reshape(-1, 4, 84, 84)


@pytest.mark.parametrize(("expert", "batch"), [(always_fire, "NativeBatch"), (None, "SerialBatch")])
def test_no_label_crosses_the_end_of_an_episode(tmp_path, expert, batch):
    values = {"env": "ALE/Pong-v5", "expert": "atari-pong", "env_kwargs": {"max_num_frames_per_episode": 100}}
    with trained(tmp_path, expert, method="bc", steps=160, envs_per_actor=2, **values, **QUICK) as training:
        assert type(training._workers.actors[0].resident._envs).__name__ == batch
    labels = pq.read_table(tmp_path / "labels").sort_by([("episode", "ascending"), ("step", "ascending")])
    before, after, step = (
        frames_of(labels, "observation"),
        frames_of(labels, "next_observation"),
        np.array(labels["step"]),
    )
    assert len(step) == 160 and np.array_equal(before[:, 1:], after[:, :3])
    assert np.array_equal(np.array(labels["truncated"]), step == 24)
    assert np.array_equal(before.any((2, 3)).sum(1), np.minimum(step + 1, 4))


@pytest.mark.slow
@pytest.mark.parametrize("copies", [1, 2])
def test_lives_and_points_lost_are_counted_in_games_that_have_not_ended(tmp_path, copies):
    values = {"method": "bc", "envs_per_actor": copies, "learner.updates": 1, "learner.start": 400} | QUICK
    values["eval"] = {"episodes": 0, "points": 0, "clip": False}
    summary = train("ALE/Pong-v5", always_fire, tmp_path / "pong", steps=400, **values).summary
    conceded = -sum(pq.read_table(tmp_path / "pong/labels")["reward"].to_pylist())
    assert summary["training_points_lost"] == conceded > 0 == summary["training_episodes"]
    summary = train("ALE/MsPacman-v5", always_fire, tmp_path / "ms", steps=300 * copies, **values).summary
    assert (summary["training_lives_lost"], summary["training_episodes"]) == (copies, 0)


def test_the_paper_preset_has_the_papers_learner_and_the_others_store_every_answer():
    paper, ours = (make_job(from_words([name], RunSettings)).settings for name in ("atari-pong-paper", "atari-pong"))
    learner = paper.learner
    assert (learner.lr, learner.batch_size, learner.updates, learner.buffer_size) == (3e-4, 32, 200, 50_000)
    assert (paper.store, learner.soft_labels, paper.student.centre_images, learner.shift) == (
        "takeovers",
        False,
        False,
        0,
    )
    assert paper.student.batch_norm is False and ours.store == "queries"


@pytest.mark.slow
@pytest.mark.parametrize("name", ATARI_NAMES)
def test_each_preset_has_a_small_expert_with_a_q(name):
    settings = from_words([name], RunSettings)
    assert Path(SHIPPED_EXPERTS[name]).stat().st_size < 3e6
    env = find_task(settings.env, {}).make()
    checked, observation = load_expert(Path(SHIPPED_EXPERTS[name]), env, env=settings.env), env.reset(seed=0)[0]
    checked.start_episode(0, env)
    points, gaps = 0, []
    for _ in range(600):
        actions, gap = actions_and_gaps(checked, observation[None], np.zeros(1, int))
        observation, reward, *_ = env.step(actions[0])
        points, gaps = points + max(reward, 0), [*gaps, gap[0]]
    assert points > 0 and min(gaps) >= 0 and max(gaps) > 0


@pytest.mark.slow
def test_a_short_run_on_two_actors_resumes_and_shows_the_game(cluster, adapmen, tmp_path):
    words = "actors=2", "envs_per_actor=2", "learner.updates=4", "eval.episodes=1", "eval.points=0", "eval.max_steps=50"
    assert adapmen("train", "atari-pong", *words, "steps=600", "eval.clip=false", "--out", "run")[0] == 0
    assert adapmen("resume", "run", "steps=800", "actors=0", "eval.clip=true")[0] == 0
    summary, labels = json.loads((tmp_path / "run/summary.json").read_text()), pq.read_table(tmp_path / "run/labels")
    assert (summary["gate"], summary["labels"], set(labels["actor"].to_pylist())) == ("q", len(labels), {0, 1})
    assert sum(file.stat().st_size for file in (tmp_path / "run/labels").iterdir()) < 3000 * len(labels)
    assert load_student(tmp_path / "run")(frames_of(labels, "observation")[0]) in range(6)
    assert (tmp_path / "run/clip.webp").stat().st_size > 10_000


@pytest.mark.parametrize(("cores", "threads"), [(1, 1), (2, 1), (4, 2)])
def test_the_learner_leaves_half_of_the_cores_to_other_processes(monkeypatch, cores, threads):
    asked = []
    monkeypatch.setattr("os.sched_getaffinity", lambda _: set(range(cores)))
    monkeypatch.setattr(torch, "get_num_threads", lambda: cores)
    monkeypatch.setattr(torch, "set_num_threads", asked.append)
    with trained(env="ALE/Pong-v5", expert="atari-pong", steps=40, **{"learner.updates": 1, "learner.batch_size": 256}):
        assert asked[0] == threads


def watched_view(library, game):
    env = find_task(f"ALE/{game}-v5", NOT_STICKY).make()
    env.reset(seed=0)
    return env, atari._WrappedScreen(library, 4, env.unwrapped)


@pytest.mark.parametrize("library", ["sb3", "cleanrl"])
def test_a_foreign_model_sees_the_frames_of_its_own_wrappers(library):
    ours, view = watched_view(library, "MsPacman")
    theirs = atari_wrappers.MaxAndSkipEnv(plain("MsPacman"), 4)
    if library == "sb3":
        theirs = atari_wrappers.WarpFrame(theirs)
    else:
        theirs = wrappers.GrayscaleObservation(wrappers.ResizeObservation(theirs, (84, 84)))
    theirs = wrappers.FrameStackObservation(theirs, 4, padding_type="zero" if library == "sb3" else "reset")
    frames, differs = theirs.reset(seed=0)[0], False
    for step in range(120):
        assert np.array_equal(view.observation(), frames.squeeze())
        frames = theirs.step(step // 9 % 9)[0]
        differs |= not np.array_equal(ours.step(step // 9 % 9)[0][-1], frames.squeeze()[-1])
    assert differs or library == "sb3"


def test_an_sb3_zip_acts_as_sb3_does_and_fires_to_start_each_life(tmp_path):
    vector = VecFrameStack(DummyVecEnv([lambda: atari_wrappers.AtariWrapper(plain("Breakout"))]), 4)
    model = DQN("CnnPolicy", vector, buffer_size=1, seed=0)
    with torch.no_grad():
        model.q_net.q_net[-1].bias[1] = -100  # It never chooses FIRE.
    model.save(tmp_path / "dqn.zip")
    env = find_task("ALE/Breakout-v5", NOT_STICKY).make()
    checked, observation = load_expert(tmp_path / "dqn.zip", env, env="ALE/Breakout-v5"), env.reset(seed=0)[0]
    checked.start_episode(0, env)
    (view,), fired, over = env.unwrapped.watchers, 0, False
    for _ in range(600):
        (action,), (gap,) = actions_and_gaps(checked, observation[None], np.zeros(1, int))
        assert (
            gap >= 1 if view.needed_action > 0 else action == model.predict(view.observation(), deterministic=True)[0]
        )
        fired += action == 1
        observation, _, over, *_ = env.step(action)
        if over:
            break
    assert (fired, over) == (5, True)


def test_an_onnx_expert_starts_each_life_however_actions_stick(tmp_path):
    layer = torch.nn.Linear(4 * 84 * 84, 4)
    layer.weight.data[:], layer.bias.data[0] = 0, 9
    example = (torch.zeros(1, 4, 84, 84),)
    torch.onnx.export(torch.nn.Sequential(torch.nn.Flatten(), layer), example, tmp_path / "idle.onnx", dynamo=False)
    env = find_task("ALE/Breakout-v5", {"repeat_action_probability": 0.9}).make()
    checked, observation = load_expert(tmp_path / "idle.onnx", env, env="ALE/Breakout-v5"), env.reset(seed=0)[0]
    checked.start_episode(0, env)
    actions, over = [], False
    while not over and len(actions) < 1000:
        actions.append(checked.act(observation[None])[0])
        observation, _, over, *_ = env.step(actions[-1])
    assert over and actions.count(1) > 5 <= actions.count(2)


def test_a_cleanrl_state_dict_teaches(tmp_path):
    nn = torch.nn
    convolutions = (
        nn.Conv2d(4, 32, 8, 4),
        nn.ReLU(),
        nn.Conv2d(32, 64, 4, 2),
        nn.ReLU(),
        nn.Conv2d(64, 64, 3),
        nn.ReLU(),
    )
    network = nn.Sequential(*convolutions, nn.Flatten(), nn.Linear(3136, 512), nn.ReLU(), nn.Linear(512, 9))
    torch.save(nn.ModuleDict({"network": network}).state_dict(), tmp_path / "dqn_atari.cleanrl_model")
    env = find_task("ALE/MsPacman-v5", {}).make()
    checked = load_expert(tmp_path / "dqn_atari.cleanrl_model", env, env="ALE/MsPacman-v5")
    observation = env.reset(seed=0)[0]
    checked.start_episode(0, env)
    wanted = network(torch.tensor(env.unwrapped.watchers[0].observation()[None]) / 255)[0, 3].item()
    assert checked.q(observation[None], np.array([3]))[0] == pytest.approx(wanted, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("words", [["reads=ram", "steps=5200"], ["steps=100", "buffer_size=50"]])
def test_expert_training_on_any_game_goes_on_and_teaches(adapmen, tmp_path, words):
    shared = "expert", "train", "env=ALE/Breakout-v5", "validations=1", "validation_episodes=1", "max_steps=60"
    assert adapmen(*shared, *words)[0] == 0
    assert "Going on from step" in adapmen(*shared, *words)[1]
    values = {"env": "ALE/Breakout-v5", "expert": "experts/ale-breakout-v5", "envs_per_actor": 2}
    with trained(tmp_path / "run", steps=50, **values, **QUICK) as training:
        assert training.recipe.gate.gate == "q"
    assert len(read_labels(tmp_path / "run")["action"]) == 50


@given(st.integers(0, 1000), st.floats(0, 1))
def test_lambda_returns_mix_the_n_step_returns(seed, mix):
    rewards, discounts, values = np.random.default_rng(seed).random((3, 6))
    reach = np.cumprod(discounts)
    n_step = np.cumsum(rewards * np.append(1, reach[:-1])) + reach * values
    weights = np.append((1 - mix) * mix ** np.arange(5), mix**5)
    assert lambda_returns(rewards, discounts, values, mix)[0] == pytest.approx(weights @ n_step)


@given(st.lists(st.integers(0, 9), min_size=1, max_size=5))
def test_a_buffer_of_frames_keeps_the_newest_through_a_checkpoint(counts):
    frames = np.random.default_rng(0).integers(256, size=(sum(counts), 2, 3, 3), dtype=np.uint8)
    buffer, restored = Buffer(7, torch.device("cpu")), Buffer(7, torch.device("cpu"))
    for numbers in np.split(np.arange(len(frames)), np.cumsum(counts)[:-1]):
        buffer.add({"frames": frames[numbers], "numbers": numbers})
    restored.restore(buffer.rows(), buffer.added)
    kept, numbers = restored.take(None, "frames", "numbers")
    assert sorted(numbers.tolist()) == list(range(len(frames)))[-7:] and np.array_equal(kept, frames[numbers.numpy()])
    assert kept.dtype == torch.uint8 and same_weights(buffer.rows(), restored.rows())


@pytest.mark.parametrize(
    ("words", "remedy"),
    [
        ("train env=ALE/Pang-v5 expert=atari-pong", "Did you mean 'ALE/Pong-v5'"),
        ("train env=ALE/Combat-v5 expert=atari-pong", "not an Atari game"),
        ("train env=Pong-v5 expert=atari-pong", "Write env=ALE/Pong-v5"),
        ("train atari-pong actors=0 expert=atari-qbert", "plays ALE/Qbert-v5"),
        ("train atari-pong env_kwargs.obs_type=ram", "env=ale_py:ALE/Pong-v5"),
        ("train atari-pong env_kwargs.repeat_action_probability=25", "from 0 to 1"),
        ("expert train env=CartPole-v1 reads=ram", "is for Atari games"),
    ],
)
def test_mistakes_name_their_remedy(adapmen, words, remedy):
    code, _, errors = adapmen(*words.split())
    assert (code, remedy in errors) == (1, True), errors
