# The student sees pixels, and the expert reads RAM.
env: ALE/MsPacman-v5
expert: atari-mspacman
terminated_means: crash
steps: 80000
actors: 1
envs_per_actor: 4
round_steps: 400
threshold:
  horizon: 100
student:
  hidden: [256, 256]
learner:
  lr: 1e-3
  batch_size: 32
  updates: 40
  buffer_size: 80000
eval:
  default_episodes: 10
  point_episodes: 2
