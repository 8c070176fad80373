"""Learn a BabyAI level from the package's bot. It needs `pip install minigrid`.

Run this in the folder of the examples:

adapmen train env=minigrid:BabyAI-GoToObj-v0 expert=babyai.py:Bot query_budget=1000
"""

from minigrid.utils.baby_ai_bot import BabyAIBot


class Bot:
    """The bot must hear of every action that ran, so it plans on every step. A query only reads its advice."""

    def __init__(self):
        self.bots, self.advice = {}, {}

    def start_episode(self, index, env):
        self.bots[index] = BabyAIBot(env)
        self.advice[index] = self.bots[index].replan()

    def executed(self, actions, copies):
        for action, copy in zip(actions, copies, strict=True):
            try:
                self.advice[copy] = self.bots[copy].replan(action)
            except Exception:  # It gives up, for instance once a box has been opened. None is a failed query.
                self.advice[copy] = None

    def act(self, observations, copies):
        return [self.advice[copy] for copy in copies]
