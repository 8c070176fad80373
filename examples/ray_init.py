"""Train on a Ray cluster that this script has joined, and leave a run folder."""

import gymnasium
import ray

from adapmen_ray import AdapMenConfig, load_student

ray.init()

config = AdapMenConfig().environment("CartPole-v1").expert("cartpole").env_runners(num_env_runners=2)
algo = config.training(steps=4000).run_folder("runs/ray-init").build_algo()
while not (result := algo.train())["done"]:
    print(f"steps {result['num_env_steps_sampled_lifetime']:>5}  labels {result['adapmen']['labels']:>4}")
summary = algo.finish()
algo.stop()
print(f"student {summary['student']['return']:.0f}, expert {summary['expert']['return']:.0f}")

student = load_student("runs/ray-init")
observation, _ = gymnasium.make("CartPole-v1").reset(seed=0)
print("first action:", student(observation))
