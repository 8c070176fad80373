"""The fast simulator must play the stock simulator's episodes."""

import gymnasium
import numpy as np
import pytest

from adapmen_ray import AdapMenError
from adapmen_ray.plugins.metadrive import METADRIVE_ID
from adapmen_ray.plugins.metadrive.fast import CHECKED_VERSIONS
from adapmen_ray.plugins.metadrive.idm import IDMExpert

# Scenario and recklessness: careful driving, ramps, and drivers that hit cones, cars and kerbs or leave the road.
EPISODES = [(0, 0.0), (27, 0.1), (30, 0.3), (45, 0.6), (46, 0.6), (101, 1.0), (203, 1.0), (203, 20.0)]


def play(env, scenario, recklessness, actions=None):
    """Follows `actions`, or else makes them from IDM's, with noise and a heavy foot."""
    driver, generator = IDMExpert(), np.random.default_rng(scenario)
    observation, _ = env.reset(options={"scenario": scenario})
    driver.start_episode(0, env)
    steps, ended = [], False
    while not ended:
        advice = np.clip(driver.act(observation[None])[0], -1, 1)
        reckless = advice + recklessness * (generator.normal(size=2) * 0.3 + [0, 1.3])
        action = np.clip(reckless, -1, 1).astype(np.float32) if actions is None else actions[len(steps)]
        observation, reward, terminated, truncated, info = env.step(action)
        steps.append((action, np.concatenate([observation, advice, [reward]]), (terminated, truncated, info)))
        ended = terminated or truncated
    return list(zip(*steps, strict=True))


@pytest.mark.slow
def test_fast_and_stock_agree_on_every_step():
    with gymnasium.make(METADRIVE_ID, fast=False) as env:
        stock = {episode: play(env, *episode) for episode in EPISODES}
    with gymnasium.make(METADRIVE_ID) as env:
        assert env.unwrapped.fast
        for episode, (actions, numbers, outcomes) in reversed(stock.items()):
            _, fast_numbers, fast_outcomes = play(env, *episode, actions)
            assert fast_outcomes == outcomes, episode
            np.testing.assert_allclose(fast_numbers, numbers, atol=1e-4, err_msg=str(episode))
    infos = [info for _, _, outcomes in stock.values() for _, _, info in outcomes]
    assert any(info["is_success"] for info in infos)
    assert any(info["off_road"] for info in infos)
    assert any(info["cost"] and not info["off_road"] for info in infos)


@pytest.mark.slow
def test_they_agree_under_the_options_that_the_fast_one_takes():
    options = {"traffic_density": 0.2, "accident_prob": 0}
    with gymnasium.make(METADRIVE_ID, fast=False, **options) as env:
        actions, numbers, outcomes = play(env, 30, 0.3)
    with gymnasium.make(METADRIVE_ID) as env:
        assert not np.array_equal(play(env, 30, 0.3)[1], numbers)
        with gymnasium.make(METADRIVE_ID, **options) as other:
            _, fast_numbers, fast_outcomes = play(other, 30, 0.3, actions)
            assert other.unwrapped.fast and fast_outcomes == outcomes
    np.testing.assert_allclose(fast_numbers, numbers, atol=1e-4)
    with pytest.raises(AdapMenError, match="Did you mean 'traffic_density'"):
        gymnasium.make(METADRIVE_ID, trafic_density=0)


def navigation_on_each_step(env, scenario):
    """Let IDM drive, and return what a privileged expert could read about our car's route and the traffic's."""
    env.reset(options={"scenario": scenario})
    simulator, rows, ended = env.unwrapped.simulator, [], False
    driver = simulator.idm_driver()
    while not ended:
        for vehicle in (simulator.agent, *simulator.engine.traffic_manager.traffic_vehicles):
            route = vehicle.navigation
            rows.append([route.route_completion, route.travelled_length, *route.get_navi_info(), *route.navi_arrow_dir])
        ended = any(env.step(np.clip(driver.act(), -1, 1).round(2))[2:4])
    assert simulator.agent.navigation.route_completion > 0.9
    return rows


@pytest.mark.slow
def test_an_expert_reads_the_same_navigation_from_either_simulator():
    with gymnasium.make(METADRIVE_ID, fast=False) as env:
        stock = {scenario: navigation_on_each_step(env, scenario) for scenario in (0, 27)}
    with gymnasium.make(METADRIVE_ID) as env:
        for scenario, rows in stock.items():
            np.testing.assert_allclose(navigation_on_each_step(env, scenario), rows, atol=1e-4)


@pytest.mark.parametrize("package", CHECKED_VERSIONS)
def test_another_version_falls_back_to_stock_with_a_notice(monkeypatch, caplog, package):
    monkeypatch.setitem(CHECKED_VERSIONS, package, ("0.0",))
    monkeypatch.setattr("adapmen_ray.plugins.metadrive.env.logger.handlers", [caplog.handler])
    assert not gymnasium.make(METADRIVE_ID).unwrapped.fast
    assert f"checked on {package} 0.0" in caplog.text
