import json
import subprocess
import sys

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from PIL import Image
from toys import read_labels

from adapmen_ray import AdapMenError
from adapmen_ray.envs.lookup import find_task
from adapmen_ray.plugins.metadrive import METADRIVE_ID
from adapmen_ray.plugins.metadrive.idm import IDMExpert
from adapmen_ray.plugins.metadrive.lane_view import lane_view


@pytest.fixture
def env():
    with gymnasium.make(METADRIVE_ID) as env:
        yield env


def drive(env, seed, steps):
    expert, (observation, _) = IDMExpert(), env.reset(seed=seed)
    expert.start_episode(0, env)
    seen = [observation]
    for _ in range(steps):
        seen.append(env.step(np.clip(expert.act(seen[-1][None])[0], -1, 1))[0])
    return np.array(seen)


def test_it_passes_gymnasiums_checker(env):
    check_env(env.unwrapped)
    assert env.observation_space.contains(env.reset(seed=2**40)[0])


def test_one_seed_gives_one_episode_whatever_ran_before(env):
    first = drive(env, 3, 250)
    other = drive(env, 4, 250)
    assert np.array_equal(drive(env, 3, 250), first)
    assert not np.array_equal(other, first)


def test_leaving_the_road_ends_the_episode_at_a_cost(env):
    env.reset(seed=0)
    for _ in range(200):
        _, reward, terminated, _, info = env.step(np.array([0.3, 1], np.float32))
        if terminated:
            break
    assert (reward, info) == (-1, {"is_success": False, "cost": 1, "off_road": True, "collided": False})


def test_the_view_from_above_follows_our_car_and_changes_with_the_map():
    with gymnasium.make(METADRIVE_ID, render_mode="rgb_array") as env:
        views = []
        for scenario in (3, 4):
            env.reset(seed=scenario)
            for _ in range(70):
                env.step(np.array([0, 1], np.float32))
            views.append(env.render())
        assert env.unwrapped.console_view()[264, 206].tolist() == [0, 158, 115]  # Our car, beside the route's dots.
    assert all(view.shape == (400, 400, 3) and view[200, 200].tolist() == [0, 158, 115] for view in views)
    assert all(0.05 < (view < 255).any(2).mean() < 0.9 for view in views)
    assert not np.array_equal(*views)


@pytest.mark.slow
def test_an_actor_loads_metadrive_without_its_heavy_libraries_and_can_still_import_them():
    script = """
import sys
from adapmen_ray.plugins.metadrive.env import MetaDriveEnv
MetaDriveEnv().reset(seed=0)
assert not {"torch", "seaborn", "matplotlib", "scipy.interpolate"} & set(sys.modules)
from metadrive.utils.math import interp1d
assert interp1d([0, 1], [0, 2])(0.5) == 1
import matplotlib.figure
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_two_environments_do_not_share_an_episode_in_silence(env):
    env.reset(seed=0)
    with gymnasium.make(METADRIVE_ID, scenarios="test") as second:
        assert second.reset(seed=1)[1]["scenario"] == 201
        with pytest.raises(AdapMenError, match="one episode per process"):
            env.step(np.zeros(2, np.float32))
    assert env.reset(seed=1)[1]["scenario"] == 1


def test_actors_share_out_the_training_scenarios_and_tests_go_in_order():
    task = find_task(METADRIVE_ID, {})
    orders = [[task.training_episode(5, actor, 4, n)["options"]["scenario"] for n in range(100)] for actor in range(4)]
    assert sorted(scenario for order in orders for scenario in order[:25]) == list(range(100))
    assert all(sorted(order) == list(range(100)) for order in orders)  # So a missing actor leaves none unplayed.
    assert [task.held_out_episode("test", n)["options"]["scenario"] for n in range(3)] == [200, 201, 202]
    assert task.held_out_episode("validation", 0)["options"]["scenario"] == 100


def test_the_lane_view_follows_the_bend_of_the_road():
    observation = np.r_[0.1, 0.5, 0.5, [0] * 5, 0.5, [1, 0.5, 0, 0.5, 0.5] * 2, np.ones(240)].astype(np.float32)
    observation[19 + 12] = 0.4  # 20 m away, 18° to the left.
    ahead_in_own_lane = 21
    assert lane_view(observation)[ahead_in_own_lane] == 0
    observation[11:13] = 32.4 / 70.5, 0  # A circle to the left, through that point.
    assert lane_view(observation)[ahead_in_own_lane] == pytest.approx(1 - 20 / 35)


@pytest.mark.slow
def test_the_careful_driver_arrives_alike_from_either_observation(adapmen):
    words = ["expert", "check", "metadrive", "expert=metadrive-careful", "eval.episodes=1", "actors=0", "--json"]
    plain, lanes = (json.loads(adapmen(*words, f"env_kwargs.lanes={each}")[1]) for each in ("false", "true"))
    assert plain == lanes
    assert plain["success"] == 1


@pytest.mark.slow
def test_the_preset_trains_on_two_actors_with_a_clip(cluster, adapmen, tmp_path):
    short = ["steps=600", "eval.episodes=1", "eval.points=1", "eval.point_episodes=1", "eval.max_steps=600"]
    code, output, errors = adapmen("train", "metadrive-idm", *short)
    assert code == 0, errors
    out = tmp_path / "runs/metadrive-idm"
    summary = json.loads((out / "summary.json").read_text())
    assert summary["labels"] == summary["expert_queries"] == 600 > summary["takeovers"]
    assert summary["expert"]["return"] > 200
    assert summary["student"]["off_road"] in (0, 1)
    assert read_labels(out)["observation"].shape == (600, 259)
    assert "Success" in output
    assert Image.open(out / "clip.webp").n_frames > 10
