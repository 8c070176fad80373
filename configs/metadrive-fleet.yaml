# A job for a cluster: `metadrive-idm-memory` with 25 times the steps. It waits for its workers.
env: AdapMen/MetaDrive-v0
env_kwargs:
  lanes: true
expert: metadrive-idm
method: adapmen-pi
steps: 1000000
round_steps: 2000
actors: 18
min_actors: 10
actor_timeout: 1800 # A new worker boots, pulls its image and installs the package.
threshold:
  rule: held
  delta: 0.05
student:
  memory: gru
learner:
  updates: 30
  sequence: 8
  huber: null
  buffer_size: 100000
eval:
  default_episodes: 100
