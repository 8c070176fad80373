"""Learn a Meta-World task from the package's scripted expert. It needs `pip install metaworld`.

Meta-World draws its goals from `env_kwargs.seed`, so the second command tests on goals that training never saw. Run
these in the folder of the examples:

adapmen train env=metaworld:Meta-World/MT1 env_kwargs.env_name=pick-place-v3 env_kwargs.seed=0 \
    expert=meta_world.py:expert query_budget=1000 --out runs/pick-place
adapmen evaluate runs/pick-place env_kwargs.seed=1000
"""

import warnings

import numpy as np
from metaworld.policies import ENV_POLICY_MAP

warnings.filterwarnings("ignore", "Constant.s. may be too high")  # That is about the clipping below.
policy = ENV_POLICY_MAP["pick-place-v3"]()


def expert(observation):
    return np.clip(policy.get_action(observation), -1, 1)
