env: hidden:HiddenCue-v0
env_kwargs: {}
seed: 0
expert: hidden:teacher
expert_q: null
expert_vecnormalize: null
expert_keys: null
expert_activation: null
data: null
method: adapmen
method_options: {}
store: takeovers
steps: 400
label_budget: null
query_budget: null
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
  caution: 1.0
  spread: 1.0
student:
  keys:
  - seen
  module: null
  memory: gru
  memory_size: 4
  last_action: true
  init: null
  hidden:
  - 4
  normalize: true
  flatten: false
learner:
  few_labels: false
  lr: 0.003
  decay: 0.33
  huber: 0.1
  sparsity: 0.0
  batch_size: 128
  sequence: 32
  updates: 3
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
  episodes: 2
  points: 1
  point_episodes: 1
  max_steps: 100000
  expert: true
  clip: true
human:
  port: 0
