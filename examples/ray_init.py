"""Train on a Ray cluster that this script has joined, and leave a run folder."""

import gymnasium
import ray

import adapmen_ray

ray.init()

run = adapmen_ray.train("CartPole-v1", "cartpole", "runs/ray-init", actors=2, steps=4000)
summary = run.summary
print(f"student {summary['student']['return']:.0f}, expert {summary['expert']['return']:.0f}, report in {run.folder}")

observation, _ = gymnasium.make("CartPole-v1").reset(seed=0)
print("first action:", run.student(observation))
