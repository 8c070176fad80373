# The student sees pixels, and the expert reads RAM.
env: ALE/Enduro-v5
expert: atari-enduro
steps: 40000
actors: 1
envs_per_actor: 4
round_steps: 200
threshold:
  horizon: 100
student:
  hidden: [256, 256]
learner:
  lr: 1e-3
  shift: 2
  batch_size: 32
  updates: 50
  buffer_size: 50000
eval:
  episodes: 10
  point_episodes: 2
