"""An expert with `reset` or `executed` has a state for each environment copy, and gives no stale action."""

import contextlib
import copy
import json
from collections import deque

import numpy as np
import pyarrow.parquet as pq
import pytest
import torch
import with_state as toy
from gymnasium import spaces
from toys import Spaces, load_expert, read_labels, trained

from adapmen_ray import AdapMenError, Plan, findings, load_student
from adapmen_ray.core.expert import Query
from adapmen_ray.core.messages import rows_of
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.experts.fitting.fit_q import collect
from adapmen_ray.experts.lookup import ExpertSource
from adapmen_ray.experts.state.expert import MANY_COPIES
from adapmen_ray.settings.expert_schema import FitSettings

GLIDE = toy.Glide()


@pytest.fixture(autouse=True)
def warnings(monkeypatch):
    """Collect the warnings. A test must take out those that it expects."""
    texts = []
    monkeypatch.setattr(findings, "warn", lambda code, text, **_: code == "expert-state" and texts.append(text))
    for record in (toy.CALLS, toy.Remembering.resets, toy.Logging.heard):
        record.clear()
    yield texts
    assert texts == []


def play(expert, copies=3, steps=40, overruled=0.4, asked=1.0, has_budget=False, show=lambda places: places):
    """Play as a rollout does. Return each copy's episodes, as lists of an observation, an answer and what ran."""
    generator, envs = np.random.default_rng(0), [toy.Glide() for _ in range(copies)]
    episodes, present = [], {}

    def start(index):
        envs[index].reset(seed=len(episodes))
        expert.start_episode(index, envs[index])
        present[index] = []
        episodes.append(present[index])

    for index in range(copies):
        start(index)
    for _ in range(steps):
        places, rows = np.array([env.place for env in envs]), generator.random(copies) < asked
        actions, answers = generator.uniform(-1, 1, (copies, 2)).astype(np.float32), np.full((copies, 2), np.nan)
        if rows.any():
            expert.allowance = 10**6 if has_budget else None
            answer = expert.ask(rows_of(Query(show(places), np.arange(copies)), rows))
            answers[rows] = np.where(answer.given[:, None], answer.actions, np.nan)
        follows = ~np.isnan(answers[:, 0]) & (generator.random(copies) >= overruled)
        actions[follows] = answers[follows]
        ended = [env.step(action)[3] for env, action in zip(envs, actions, strict=True)]
        expert.executed(actions, np.ones(copies, bool))
        for index in range(copies):
            present[index].append((places[index], answers[index], actions[index]))
            if ended[index]:
                start(index)
    return [episode for episode in episodes if episode]


def saying(restartable, expert):
    expert.restartable = restartable
    return expert


def assert_fresh(episodes):
    places, answers, _ = np.concatenate(episodes).transpose(1, 0, 2)
    was_asked = ~np.isnan(answers[:, 0])
    np.testing.assert_allclose(answers[was_asked], toy.fresh(places[was_asked]), atol=1e-5)


class QueueingModule(torch.nn.Module):
    restartable = True

    def __init__(self):
        super().__init__()
        self.gain, self.waiting = torch.nn.Linear(2, 2), deque()

    def reset(self):
        self.waiting.clear()

    def forward(self, observations):
        if not self.waiting:
            self.waiting.extend(torch.tensor(np.array(toy.chunk_from(observations.numpy()))))
        return self.waiting.popleft()


class QueueingModuleInNumPy(QueueingModule):
    def forward(self, observation):
        return super().forward(torch.from_numpy(observation)).numpy()


QUEUES = [
    toy.Queueing,
    toy.Predicting,
    toy.Indexing,
    toy.Yielding,
    toy.Slicing,
    toy.ByCopy,
    toy.ByRow,
    toy.Checking,
    QueueingModule,
    QueueingModuleInNumPy,
]


@pytest.mark.parametrize("kind", QUEUES)
@pytest.mark.parametrize("pace", [{}, {"overruled": 1}, {"asked": 0.6}, {"asked": 0.6, "has_budget": True}], ids=str)
def test_a_restartable_queue_gives_no_stale_action_and_every_call_is_counted(kind, pace):
    expert = load_expert(kind(), GLIDE)
    episodes = play(expert, **pace)
    assert_fresh(episodes)
    if not issubclass(kind, torch.nn.Module):
        assert len(toy.CALLS) == expert.queries
    answers = np.count_nonzero(~np.isnan(np.concatenate(episodes)[:, 1, 0]))
    assert answers == expert.queries


@pytest.mark.parametrize("has_budget", [False, True])
def test_a_chunk_that_is_followed_is_used_up(has_budget):
    own = toy.Queueing()
    episodes = play(load_expert(own, GLIDE), copies=1, overruled=0, has_budget=has_budget)
    assert own.solves == sum(-(-len(episode) // toy.CHUNK) for episode in episodes)


@pytest.mark.parametrize("kind", [toy.Queueing, toy.Predicting, toy.Slicing, toy.ByCopy, QueueingModule])
def test_the_hooks_reach_an_expert_behind_keys(kind):
    env = Spaces(spaces.Dict({"noise": spaces.Box(0, 1), "place": GLIDE.observation_space}), GLIDE.action_space)
    expert = load_expert(kind(), env, expert_keys="place")
    assert_fresh(play(expert, show=lambda places: {"noise": places[:, :1], "place": places}))


@pytest.mark.parametrize("kind", [kind for kind in QUEUES if kind is not toy.Checking])
def test_past_states_get_fresh_answers(kind):
    expert, places = load_expert(kind(), GLIDE), np.random.default_rng(0).uniform(-1, 1, (3, 4, 2)).astype(np.float32)
    for batch in places:
        np.testing.assert_allclose(expert.ask(Query(batch, is_present=False)).actions, toy.fresh(batch), atol=1e-6)


def test_past_states_leave_the_memory_of_a_copy_alone():
    expert, own, place = load_expert(saying(True, toy.Averaging()), GLIDE), toy.Averaging(), np.float32([[0.1, -0.1]])
    expert.start_episode(0, None)
    own.reset()
    for _ in range(3):
        expert.ask(Query(-3 * place, is_present=False))
        np.testing.assert_allclose(actions := expert.act(place), [own(place[0])], atol=1e-6)
        expert.executed(actions, np.ones(1, bool))


def test_an_expert_with_executed_is_warned_of_past_states(warnings):
    expert = load_expert(toy.Checking(), GLIDE)
    for _ in range(2):
        assert expert.ask(Query(np.zeros((2, 2), np.float32), is_present=False)).given.all()
    assert "ask=later" in warnings.pop()


@pytest.mark.parametrize("kind", [toy.Averaging, toy.Stacking, toy.WarmStarting, toy.Phased])
def test_a_real_memory_survives_being_overruled(kind):
    # These two ignore what they see on their second step, as a queue does, so they must say what they are.
    own = saying(False, kind()) if kind in (toy.Stacking, toy.Phased) else kind()
    episodes = play(load_expert(own, GLIDE), steps=100, overruled=0.7)
    assert len(toy.Remembering.resets) == len(episodes)
    own = kind()
    for episode in episodes:
        own.reset()
        np.testing.assert_allclose([own(place) for place, _, _ in episode], [step[1] for step in episode], atol=1e-6)


class Recurrent(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.hidden, self.last = torch.nn.GRUCell(4, 2), None, None

    def reset(self):
        self.hidden, self.last = torch.zeros(1, 2), torch.zeros(1, 2)

    def forward(self, observations):
        self.hidden = self.hidden + 0.1  # A call in the wrong form gets this far.
        self.hidden = self.cell(torch.cat((observations, self.last), 1), self.hidden)
        return self.hidden


class RecurrentOnActions(Recurrent):
    def executed(self, actions):
        self.last = actions.clone()


@pytest.mark.parametrize("kind", [Recurrent, RecurrentOnActions])
def test_a_recurrent_module_acts_as_in_its_own_loop_and_its_weights_are_shared(kind):
    module = kind()
    own, expert = copy.deepcopy(module), load_expert(module, GLIDE)
    for episode in play(expert):
        own.reset()
        for place, answer, action in episode:
            np.testing.assert_allclose(own(torch.tensor(place)[None])[0].detach().clip(-1, 1), answer, atol=1e-5)
            if kind is RecurrentOnActions:
                own.executed(torch.tensor(action)[None])
    assert {id(each.expert._module.cell.weight_ih) for each in expert._instances} == {id(module.cell.weight_ih)}


@pytest.mark.parametrize("make", [toy.Locked, toy.queueing_function])
def test_an_expert_that_cannot_be_copied_is_shared(make, warnings):
    assert_fresh(play(load_expert(make(), GLIDE), copies=1))
    assert warnings == []
    assert_fresh(play(load_expert(make(), GLIDE)))
    assert "cannot be copied" in warnings.pop()


@pytest.mark.parametrize("kind", [kind for kind in QUEUES if kind not in (toy.Checking, toy.ByCopy, toy.ByRow)])
def test_a_queue_that_does_not_say_so_is_found_by_one_query(kind, warnings):
    expert = load_expert(saying(None, kind()), GLIDE)
    episodes = play(expert)
    assert expert.queries <= sum(map(len, episodes)) + 1
    assert "restartable = True" in warnings.pop()


@pytest.mark.parametrize("make", [toy.queueing_function, toy.ByCopy])
def test_an_expert_that_cannot_be_tested_for_a_queue_is_asked_to_say_what_it_is(make, warnings):
    play(load_expert(saying(None, make()), GLIDE), copies=1)
    assert "cannot test" in warnings.pop()


def test_a_queue_that_is_never_overruled_gets_no_warning_and_no_test():
    expert = load_expert(saying(None, toy.Queueing()), GLIDE)
    assert sum(map(len, play(expert, overruled=0))) == expert.queries


def opened_by(expert, steps=6):
    """Let the expert drive for a while, as it does at the start of a run, and then skip a step."""
    env, expert.allowance = toy.Glide(), 100
    env.reset(seed=0)
    expert.start_episode(0, env)
    for _ in range(steps):
        env.step((actions := expert.act(env.place[None]))[0])
        expert.executed(actions, np.ones(1, bool))
    expert.executed(np.zeros((1, 2), np.float32), np.ones(1, bool))
    return Query(env.place[None])


@pytest.mark.parametrize("kind", [toy.Counting, toy.CountingInTheSimulator, toy.Averaging, toy.Phased])
def test_an_expert_whose_answer_a_reset_changes_is_refused_before_it_is_reset(kind):
    expert = load_expert(kind(), GLIDE)
    query = opened_by(expert)
    with pytest.raises(AdapMenError, match=r"A reset changes.*restartable = True.*`info`.*drop query_budget"):
        expert.ask(query)


def test_a_count_of_steps_is_refused_where_no_query_is_about_the_present():
    expert, query = load_expert(toy.Counting(), GLIDE), Query(np.float32([[0.1, 0.2]]), is_present=False)
    assert expert.ask(query).given.all()
    with pytest.raises(AdapMenError, match="A reset changes"):
        expert.ask(query)


def test_an_expert_that_needs_its_state_is_refused_with_no_test():
    expert = load_expert(saying(False, toy.Queueing()), GLIDE)
    query = opened_by(expert)
    with pytest.raises(AdapMenError, match="needs its state"):
        expert.ask(query)
    assert len(toy.CALLS) == 6


def test_the_test_of_a_harmless_reset_takes_one_query_of_the_budget():
    expert = load_expert(saying(None, toy.Queueing()), GLIDE)
    query = opened_by(expert)
    assert [bool(expert.ask(query).given[0]) for _ in range(2)] == [False, True]
    assert len(toy.CALLS) == expert.queries == 8


def test_a_class_is_made_anew():
    assert_fresh(play(load_expert(toy.Locked, GLIDE)))


@pytest.mark.parametrize("copies", [MANY_COPIES + 1, 600])
def test_many_copies_of_a_batched_expert_are_kept_apart_and_get_advice(copies, warnings):
    assert_fresh(play(load_expert(toy.Slicing(), GLIDE), copies, steps=4))
    assert "is slow" in warnings.pop()


class Batched:
    def __init__(self):
        self.sizes = []

    def act(self, observations):
        self.sizes.append(len(observations))
        return toy.fresh(observations)


class Abstract(Batched):
    def reset(self):
        raise NotImplementedError


class Demanding(Batched):
    def reset(self, dones):
        raise AssertionError(dones)


class Idle(Batched):
    def reset(self, dones):
        """Do nothing."""


@pytest.mark.parametrize(("kind", "words"), [(Abstract, "reset failed"), (Demanding, "does not fit"), (Idle, None)])
def test_an_expert_whose_reset_is_of_no_use_still_gets_whole_batches(kind, words, warnings):
    own = kind()
    assert_fresh(play(load_expert(own, GLIDE)))
    assert own.sizes == [3] * 40
    assert words is None or words in warnings.pop()


@pytest.mark.slow
def test_a_layer_named_reset_and_a_student_without_memory_have_no_hooks(tmp_path):
    with trained(tmp_path / "run", steps=20) as training:
        training.finish()
    module, student = torch.nn.Linear(2, 2), load_student(tmp_path / "run")
    module.reset = torch.nn.Linear(2, 2)
    assert isinstance(load_expert(module, GLIDE), CheckedExpert)
    assert isinstance(load_expert(student, student), CheckedExpert)


class Privileged:
    restartable = False

    def __init__(self):
        self.envs, self.resets = {}, 0

    def reset(self):
        self.envs, self.resets = {}, self.resets + 1

    def start_episode(self, index, env):
        self.envs[index] = env

    def act(self, observations, copies):
        return [toy.fresh(self.envs[copy].place) for copy in copies]


def test_an_expert_with_start_episode_is_reset_first_and_never_for_another_copy(warnings):
    own = Privileged()
    assert_fresh(episodes := play(load_expert(own, GLIDE), copies=1))
    assert own.resets - len(episodes) in (0, 1)
    assert_fresh(play(load_expert(saying(None, Privileged()), GLIDE), copies=1, asked=0.5, has_budget=True))
    assert warnings == []
    assert_fresh(play(load_expert(own := Privileged(), GLIDE)))
    assert own.resets == 1
    assert "would clear the state of all" in warnings.pop()


def test_executed_gets_what_ran_in_the_form_of_act():
    for kind, shape in ((toy.Logging, (2,)), (toy.LoggingWithQ, (1, 2))):
        toy.Logging.heard.clear()
        (episode,) = play(load_expert(kind(), GLIDE), copies=1, steps=6, asked=0.5, has_budget=True)
        first, *actions = toy.Logging.heard
        assert first == "reset"
        np.testing.assert_array_equal(actions, [action.reshape(shape) for _, _, action in episode])


def test_executed_with_copies_hears_only_of_the_live_ones():
    class Told(toy.ByCopy):
        def executed(self, actions, copies):
            self.heard = actions.tolist(), copies.tolist()

    expert = load_expert(own := Told(), GLIDE)
    expert.executed(np.float32([[0, 0], [1, 1], [-1, -1]]), np.array([True, False, True]))
    assert own.heard == ([[0, 0], [-1, -1]], [0, 2])


def test_a_failed_row_and_a_separate_q_are_merged_in():
    class Failing(toy.Queueing):
        def __call__(self, observation):
            return None if observation[0] > 0 else super().__call__(observation)

    expert = ExpertSource(Failing(), toy.LoggingWithQ()).load(None, GLIDE)
    expert.tolerated_failures, places = 1, np.float32([[-0.25, 0], [0.5, 0], [-0.5, 0]])
    answer = expert.ask(Query(places, rivals=np.zeros((3, 2), np.float32)))
    assert (answer.given.tolist(), answer.gaps[answer.given].tolist()) == ([True, False, True], [0.25, 1])
    assert expert.seconds > 0


@pytest.mark.parametrize("takes_tensors", [False, True])
def test_a_module_may_return_plans(takes_tensors):
    class Planning(torch.nn.Module):
        def forward(self, seen):
            if takes_tensors:
                return [Plan(torch.tensor(np.array(toy.chunk_from(each.numpy())))) for each in seen]
            return Plan(toy.chunk_from(seen))

    places = np.float32([[0.2, 0.1], [-0.4, 0.3]])
    answer = load_expert(Planning(), GLIDE).ask(Query(places))
    np.testing.assert_allclose([plan.actions for plan in answer.plans], [toy.chunk_from(each) for each in places])


def check_run(out, **values):
    """Train, and check that each label is fresh and that the expert's test matches that of a plain function."""
    values = {"env": "with_state:Glide-v0", "steps": 240, "store": "queries", "eval.episodes": 4} | values
    values["eval.expert"] = True
    with trained(out, **values) as training:
        calls, summary = len(toy.CALLS), training.finish()
    labels = read_labels(out)
    np.testing.assert_allclose(labels["action"], toy.fresh(labels["observation"]), atol=1e-5)
    plain = {"env": values["env"], "expert": "with_state:fresh", "steps": 20, "eval.episodes": 4}
    with trained(**plain) as training:
        assert summary["expert"]["return"] == pytest.approx(training.finish()["expert"]["return"], abs=1e-4)
    return calls


@pytest.mark.slow
@pytest.mark.parametrize(
    "values",
    [
        {"envs_per_actor": 3},
        {"envs_per_actor": 3, "query_budget": 70},
        {"ask": "later", "query_budget": 70},
        {"env": "with_state:glide_together", "expert": "with_state:ByCopy"},
        {"env": "with_state:glide_with_pauses", "expert": "with_state:Slicing"},
    ],
    ids=str,
)
def test_a_run_stores_no_stale_label(tmp_path, values):
    calls = check_run(tmp_path / "run", **{"expert": "with_state:Indexing"} | values)
    assert calls <= values.get("query_budget", calls)


@pytest.mark.slow
def test_the_expert_commands_call_the_hooks(adapmen):
    task = "env=with_state:Glide-v0", "expert=with_state:LoggingWithQ"

    def take_what_was_heard():
        heard = list(toy.Logging.heard)
        toy.Logging.heard.clear()
        return sum(isinstance(each, str) for each in heard), [each[0] for each in heard if not isinstance(each, str)]

    assert adapmen("expert", "record", *task, "episodes=2", "--out", "two.parquet")[0] == 0
    resets, actions = take_what_was_heard()
    assert resets == 2
    np.testing.assert_allclose(actions, pq.read_table("two.parquet")["action"].to_pylist())
    code, output, _ = adapmen("expert", "check", *task, "eval.episodes=1", "probes=6", "--json")
    resets, actions = take_what_was_heard()
    assert (code, resets) == (0, 8)
    assert len(actions) > 7 * json.loads(output)["length"] / 2


def test_a_q_is_fitted_on_fresh_actions_despite_the_noise():
    settings = FitSettings(env="with_state:Glide-v0", expert="with_state:Queueing", steps=200)
    rows = collect(settings, ExpertSource(toy.Queueing), lambda *_: contextlib.nullcontext(lambda _: None)).rows
    assert (rows["executed"] != rows["action"]).any()
    np.testing.assert_allclose(rows["action"], toy.fresh(rows["observation"]), atol=1e-5)
