# The paper's learner and network, on takeovers alone. For another game, change env and expert.
env: ALE/Pong-v5
expert: atari-pong
terminated_means: last-reward
steps: 40000
store: takeovers
actors: 1
envs_per_actor: 4
round_steps: 200
threshold:
  horizon: 100
student:
  hidden: [256, 256]
  centre_images: false
  batch_norm: false
learner:
  soft_labels: false
  lr: 3e-4
  batch_size: 32
  updates: 200
  buffer_size: 50000
eval:
  default_episodes: 10
  point_episodes: 2
