# The main job: the shipped expert teaches through the Q gate, on a budget of labels.
env: AdapMen/MetaDrive-v0
expert: metadrive
steps: 20000
label_budget: 2000
actors: 2
learner:
  updates: 50
