"""The paper's Algorithm 1 in one process, from the same parts that the fleet uses.

It is here to be read. These submodules are private and may change, so build on `adapmen_ray.Method` instead.

python examples/algorithm_1.py
"""

import gymnasium
import numpy as np
import torch

from adapmen_ray.core.expert import Query
from adapmen_ray.core.trainer import Trainer
from adapmen_ray.experts.checked import CheckedExpert
from adapmen_ray.experts.shipped.cartpole import CartPoleExpert
from adapmen_ray.methods.lookup import RunSettings, method_for
from adapmen_ray.recipe import Request, Survey, make_recipe
from adapmen_ray.spaces.observations import Observations
from adapmen_ray.students.policy import Policy

ROUNDS, K, H, UPDATES = 20, 200, 100, 100

env = gymnasium.make("CartPole-v1")
settings = RunSettings(env="CartPole-v1", expert="cartpole", learner={"lr": 0.01})

# The recipe settles every default, such as the student's layers.
survey = Survey(env.observation_space, env.action_space, has_q=True)
recipe = make_recipe(Request.of(settings), survey, method_for(settings))
architecture = recipe.architecture
expert = CheckedExpert(CartPoleExpert(), Observations(env.observation_space), architecture.head)
torch.manual_seed(0)
trainer = Trainer(recipe.settings, None, architecture, torch.device("cpu"))
policy, generator = Policy(architecture), np.random.default_rng(0)

p = 0.0  # At first the expert takes over wherever the student would lose anything.
observation, _ = env.reset(seed=0)
for round_number in range(ROUNDS):
    policy.load(trainer.graph, trainer.student.weights())
    takeovers = 0

    # A rollout actor does this part.
    for _ in range(K):
        observations = observation[None]  # Every part works on batches.
        inputs = architecture.input_layout.encode(observations)
        proposal = policy.propose(inputs)

        # One query gives the expert's action, and D_Q = Q(s, that action) - Q(s, the student's action).
        answer = expert.ask(Query(observations, rivals=proposal.actions))

        # This is the gate. A takeover is executed and becomes a label.
        if answer.gaps[0] > p:
            actions, takeovers = answer.actions, takeovers + 1
            trainer.store(answer.label(inputs), batches=[])
        else:
            actions = proposal.actions

        policy.executed(actions)
        observation, _, terminated, truncated, _ = env.step(actions[0])
        if terminated or truncated:
            observation, _ = env.reset()
            policy.reset()

    # The learner does this part: it trains the student, and then sets p = δ·ε_b·H.
    trainer.train(UPDATES, decay=1 - round_number / ROUNDS, generator=generator)
    delta, buffer_error = takeovers / K, trainer.buffer_error(generator)
    p = delta * buffer_error * H
    print(f"round {round_number + 1:2}  δ {delta:.2f}  ε_b {buffer_error:.3f}  p {p:.3f}  labels {len(trainer.labels)}")

# The student now plays alone, on episodes that it has not seen.
policy.load(trainer.graph, trainer.student.weights())
returns = np.zeros(10)
for episode in range(len(returns)):
    observation, _ = env.reset(seed=1000 + episode)
    policy.reset()
    has_ended = False
    while not has_ended:
        observation, reward, terminated, truncated, _ = env.step(policy.act(observation[None])[0])
        returns[episode] += reward
        has_ended = terminated or truncated
print(f"mean return {returns.mean():.0f}")
