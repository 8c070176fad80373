"""Compare two threshold rules with Tune, by the algorithm's name."""

from ray import tune

import adapmen_ray

RETURN = "evaluation/env_runners/episode_return_mean"

adapmen_ray.register()
results = tune.Tuner(
    "AdapMen",
    param_space={
        "env": "CartPole-v1",
        "expert": "cartpole",
        "steps": 3000,
        "threshold": {"rule": tune.grid_search(["lagged", "solved"])},
    },
    run_config=tune.RunConfig(verbose=0),
).fit()

print(results.get_dataframe()[["config/adapmen/threshold/rule", RETURN, "adapmen/labels"]])
best = results.get_best_result(RETURN, "max")
student = adapmen_ray.load_student(best.checkpoint.path)
print("best student acts in", student.action_space)
