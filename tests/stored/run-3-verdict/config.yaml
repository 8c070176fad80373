env: chores:Chores-v0
env_kwargs: {}
seed: 0
expert: chores:copying
expert_q: null
expert_vecnormalize: null
expert_hold_constants: null
expert_rescale: null
expert_keys: null
expert_activation: null
expert_output: null
data: null
data_columns: {}
method: adapmen
method_options: {}
store: queries
steps: 400
label_budget: null
query_budget: 100
ask: now
plan_steps: null
cut_episodes: null
expert_failures: 0.2
checks: warn
expert_actors: 0
expert_resources: {}
actors: 0
min_actors: null
envs_per_actor: 1
round_steps: 200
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
  caution: 0.0
  spread: 1.0
student:
  keys: null
  module: null
  memory: null
  memory_size: 128
  last_action: false
  init: null
  hidden:
  - 8
  normalize: true
  centre_images: true
  whiten_channels: false
  batch_norm: false
  scale_actions: false
  phase_inputs: false
  flatten: false
learner:
  few_labels: true
  soft_labels: false
  shift: 0
  lr: 0.005
  decay: 0.33
  huber: 0.1
  sparsity: 0.02
  batch_size: 128
  sequence: 32
  updates: 100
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
  episodes: 4
  points: 1
  point_episodes: 2
  max_steps: 100000
  expert: true
  clip: false
  split_by: chore
require:
  return: null
  share: 0.99
  success: null
  crashes: null
  info:
    motor.energy: 11.0
  stop: true
human:
  port: 0
