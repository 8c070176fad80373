env: CartPole-v1
env_kwargs: {}
seed: 0
expert: cartpole
expert_q: null
expert_vecnormalize: null
data: null
method: adapmen
method_options: {}
store: queries
steps: 400
label_budget: null
query_budget: 40
ask: now
expert_actors: 0
expert_resources: {}
actors: 0
envs_per_actor: 1
round_steps: 200
max_lag: 1
actor_timeout: 600.0
threshold:
  rule: relative
  p: null
  delta: 0.2
  horizon: 100
  window: 1000
  error: kl
  floor: 1.0
  spread: 1.0
student:
  keys: null
  module: null
  hidden:
  - 8
  normalize: true
  flatten: false
learner:
  few_labels: true
  lr: 0.01
  decay: 0.33
  huber: 0.1
  sparsity: 0.2
  batch_size: 128
  updates: 10
  start: 0
  buffer_size: 50000
  device: auto
baseline:
  ramp: 0.0
  distance: 0.3
  doubt: 0.1
  switch_rate: 0.01
  actor_lr: 1.0e-05
eval:
  episodes: 1
  points: 0
  point_episodes: 5
  max_steps: 100000
  expert: true
  clip: false
human:
  port: 0
