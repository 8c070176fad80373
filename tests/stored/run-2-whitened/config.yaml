env: toys:Guess-v0
env_kwargs:
  observations: image
seed: 0
expert: toys:brightness_sign
expert_q: null
expert_vecnormalize: null
expert_hold_constants: null
expert_rescale: null
expert_keys: null
expert_activation: null
data: null
method: adapmen
method_options: {}
store: takeovers
steps: 40
label_budget: null
query_budget: null
ask: now
expert_actors: 0
expert_resources: {}
actors: 0
min_actors: null
envs_per_actor: 1
round_steps: 20
max_lag: 1
files: []
actor_timeout: 600.0
track: null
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
  keys: null
  module: null
  memory: null
  memory_size: 128
  last_action: false
  init: null
  hidden:
  - 4
  normalize: true
  centre_images: true
  whiten_channels: true
  batch_norm: true
  scale_actions: false
  flatten: false
learner:
  few_labels: false
  soft_labels: true
  shift: 0
  lr: 0.001
  decay: 0.33
  huber: 0.1
  sparsity: 0.0
  batch_size: 16
  sequence: 32
  updates: 2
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
  points: 0
  point_episodes: 5
  max_steps: 100000
  expert: true
  clip: false
human:
  port: 0
