env: AdapMen/MetaDrive-v0
env_kwargs: {}
seed: 0
expert: metadrive
expert_q: null
expert_vecnormalize: null
data: null
method: adapmen
store: takeovers
steps: 200
label_budget: null
actors: 0
envs_per_actor: 1
round_steps: 50
max_lag: 1
actor_timeout: 600.0
threshold:
  rule: held
  p: 0.5
  delta: 0.05
  horizon: 100
  window: 1000
  error: mse
  floor: 0.0
  spread: 1.0
student:
  hidden:
  - 8
  normalize: true
learner:
  lr: 0.001
  decay: 0.33
  huber: 0.1
  sparsity: 1.0
  batch_size: 128
  updates: 2
  start: 0
  buffer_size: 20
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
  max_steps: 30
  clip: false
human:
  port: 0
