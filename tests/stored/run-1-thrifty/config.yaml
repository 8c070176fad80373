env: CartPole-v1
env_kwargs: {}
seed: 0
expert: cartpole
expert_q: null
expert_vecnormalize: null
data: null
method: thrifty-dagger
store: takeovers
steps: 200
label_budget: null
actors: 0
envs_per_actor: 1
round_steps: 100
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
  hidden:
  - 8
  normalize: true
learner:
  lr: 0.01
  decay: 0.33
  huber: 0.1
  sparsity: 0.0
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
  episodes: 2
  points: 1
  point_episodes: 1
  max_steps: 100000
  clip: false
human:
  port: 0
