"""Make a model with a Q from the settings of `adapmen expert fit-q`."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import torch

from adapmen_ray.core.messages import join_rows
from adapmen_ray.datasets.sources import read_episodes
from adapmen_ray.datasets.transitions import Transitions, play_episodes
from adapmen_ray.envs.lookup import find_task
from adapmen_ray.errors import AdapMenError
from adapmen_ray.experts.fitting import cql, policy_evaluation
from adapmen_ray.experts.fitting.q_network import check_actions
from adapmen_ray.experts.lookup import ExpertSource, find_expert
from adapmen_ray.experts.model import Model
from adapmen_ray.settings.expert_schema import FitSettings
from adapmen_ray.spaces.heads import head_for
from adapmen_ray.spaces.heads.base import ActionHead, Mistake
from adapmen_ray.spaces.nesting import in_order_of, parts_of

# Takes a title and a total, and returns a context that yields update(completed).
ProgressBar = Callable[[str, int], contextlib.AbstractContextManager[Any]]


def fit_q(settings: FitSettings, with_policy: bool, progress_bar: ProgressBar) -> Model:
    source = find_expert(settings) if settings.data is None or (with_policy and settings.expert) else None
    expert = source.expert if source else None
    is_one_chain = isinstance(expert, Model) and expert.policy is not None and not (expert.cells or expert.branches)
    if with_policy and not is_one_chain:
        raise AdapMenError(
            "--with-policy needs an expert with a policy network: a student, an expert file, or a Stable-Baselines3 "
            "zip other than DQN. Drop the flag, and give the result as expert_q."
        )
    if settings.data is None:
        assert source is not None
        data, fit, networks = collect(settings, source, progress_bar), policy_evaluation.fit, 2
    else:
        data, fit, networks = recorded(settings), cql.fit, 1
    check_actions(data.action_space)
    if with_policy:  # The Q and the policy share one space, so its keys must be in the policy's order.
        assert isinstance(expert, Model)
        if expert.observation_space and parts_of(data.observation_space):
            data = data.in_spaces(
                in_order_of(data.observation_space, expert.observation_space, True), data.action_space
            )
    data = data.in_layout(flatten=True)  # An expert file's layers take one array.
    with torch.random.fork_rng(devices=[]), progress_bar("Fitting", networks * settings.updates) as update:
        torch.manual_seed(settings.seed)
        model = Model("the fitted Q", data.observation_space, data.action_space, critics=fit(data, settings, update))
    if with_policy:
        assert isinstance(expert, Model)
        model = replace(model, policy=expert.bind(data.observation_space, data.action_space).policy_layers())
    return model


def recorded(settings: FitSettings) -> Transitions:
    """Read `data`. A log that states no spaces takes those of the environment."""
    data = read_episodes(str(settings.data), settings.data_columns)
    if not isinstance(data, Transitions):
        if not settings.env:
            raise AdapMenError(f"{settings.data} does not state its spaces. Name its environment with env=.")
        with contextlib.closing(find_task(settings.env, settings.env_kwargs).open(1)) as env:
            data = data.in_spaces(env.observation_space, env.action_space)
    if not np.isfinite(data.rows["reward"]).all():
        raise AdapMenError(f"A Q needs a reward for each step of {data.name}. Name them with data_columns.reward=.")
    data.report(data.layout.leaves, needs_episodes=True)
    return data


def collect(settings: FitSettings, source: ExpertSource, progress_bar: ProgressBar) -> Transitions:
    task, generator = find_task(settings.env, settings.env_kwargs), np.random.default_rng(settings.seed)
    with contextlib.closing(task.make()) as env, progress_bar("Perturbed rollouts", settings.steps) as update:
        check_actions(env.action_space)
        expert, head = source.load(task, env), head_for(env.action_space)
        perturbations = (draw_clumsiness(head, generator) for _ in count())
        episodes, steps = [], 0
        for rows in play_episodes(task, env, expert, settings.seed, settings.steps, perturbations):
            episodes.append(rows)
            steps += len(rows["step"])
            update(min(steps, settings.steps))
            if steps >= settings.steps:
                break
        return Transitions(env.observation_space, env.action_space, join_rows(episodes))


def draw_clumsiness(head: ActionHead, generator: np.random.Generator) -> Mistake:
    """Return a function that adds one episode's mistakes to the expert's actions.

    Each mistake lasts a few steps, so that it reaches states from which recovery can fail.
    """
    chance, steps_left = generator.uniform(0.03, 0.4), 0
    mistake = head.draw_mistake(generator)

    def perturb(action: np.ndarray) -> np.ndarray:
        nonlocal mistake, steps_left
        if steps_left == 0 and generator.random() < chance:
            mistake, steps_left = head.draw_mistake(generator), generator.geometric(0.4)
        if steps_left == 0:
            return action
        steps_left -= 1
        return mistake(action)

    return perturb
