"""The schedule alone, on a simulated clock, with actors of any speed."""

from collections import Counter
from dataclasses import dataclass
from types import SimpleNamespace

from hypothesis import given
from hypothesis import strategies as st
from toys import settings_of

from adapmen_ray.budget.ledger import Budget
from adapmen_ray.fleet.recovery import Recovery
from adapmen_ray.fleet.schedule import Schedule
from adapmen_ray.fleet.workers.rollout import SampleResult


@dataclass(eq=False)
class Pending:
    actor: object
    value: object
    ready_at: float
    overdue = outdated = False

    def result(self):
        return self.value


class Sampler:
    def __init__(self, fleet, index, step_seconds):
        self.fleet, self.index, self.step_seconds = fleet, index, step_seconds

    def call(self, method, version, steps, grant):
        seconds, batch = steps * self.step_seconds, SimpleNamespace(actor=self.index, version=version, steps=steps)
        return Pending(
            self, SampleResult(batch, version, steps, seconds, 0, 0, 0, None, False), self.fleet.now + seconds
        )


class Fleet:
    """It stands for the worker group and for the learner. A snapshot is its version."""

    timeout = None

    def __init__(self, step_seconds, learn_seconds=1, lose_at=None):
        self.ready = self.actors = [Sampler(self, *each) for each in enumerate(step_seconds)]
        self.indices = {actor: actor.index for actor in self.actors}
        self.now, self.next_episodes, self.rounds = 0, dict.fromkeys(self.actors, 0), []
        self._learn_seconds, self._lose_at = learn_seconds, lose_at

    def counts(self):
        return {"round": len(self.rounds), "env_steps": sum(batch.steps for each in self.rounds for batch in each)}

    def call(self, method, *arguments):
        if method.__name__ != "learn":
            return Pending(self, self.counts() if method.__name__ == "counts" else len(self.rounds), 0)
        self.rounds.append(arguments[0])
        return Pending(
            self, SimpleNamespace(snapshot=len(self.rounds), metrics=self.counts()), self.now + self._learn_seconds
        )

    def wait(self, ours, others):
        assert ours or others, "the schedule waits for nothing"
        if ours and self._lose_at is not None and self.now >= self._lose_at:
            self._lose_at = None
            return [], [next(iter(ours))]
        self.now = max(self.now, min(each.ready_at for each in (*ours, *others)))
        return [each for each in (*ours, *others) if each.ready_at <= self.now], []


def run(fleet, **values):
    settings = settings_of(actors=len(fleet.actors), **values)
    schedule = Schedule(settings, fleet, fleet, budget := Budget(settings), Recovery(None, budget))
    schedule.restart()
    while schedule.next_round().metrics["env_steps"] < settings.steps:
        pass
    return fleet


speeds = st.lists(st.floats(0.001, 0.1), min_size=1, max_size=6)


@given(speeds, st.integers(0, 3), st.integers(1, 3000), st.none() | st.floats(0, 10))
def test_exactly_the_runs_steps_are_learnt_even_after_a_loss(step_seconds, lag, steps, lose_at):
    assert run(Fleet(step_seconds, lose_at=lose_at), steps=steps, max_lag=lag).counts()["env_steps"] == steps


@given(speeds)
def test_with_no_lag_the_rounds_do_not_depend_on_the_actors_speeds(step_seconds):
    rounds = run(Fleet(step_seconds), max_lag=0, steps=1000).rounds
    assert rounds == run(Fleet([1] * len(step_seconds)), max_lag=0, steps=1000).rounds
    assert all(batch.version == number for number, batches in enumerate(rounds) for batch in batches)


@given(st.integers(1, 4))
def test_actors_run_ahead_of_a_slow_learner_by_max_lag(lag):
    rounds = run(Fleet([0.001] * 2), max_lag=lag, steps=3000).rounds
    assert max(number - batch.version for number, batches in enumerate(rounds) for batch in batches) == lag
    assert sum(batch.steps for batches in rounds for batch in batches if batch.version == 0) == 200


def test_lag_hides_the_learners_time():
    assert (
        run(Fleet([0.01] * 2), max_lag=1, steps=10_000).now < 0.55 * run(Fleet([0.01] * 2), max_lag=0, steps=10_000).now
    )


def test_an_actors_share_follows_its_speed():
    steps = Counter()
    for batches in run(Fleet([0.01, 0.04]), steps=20_000).rounds:
        steps.update({batch.actor: batch.steps for batch in batches})
    assert 3.5 < steps[0] / steps[1] < 4.5
