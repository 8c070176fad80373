# A quick first run: the Q gate, with the shipped regulator as the expert.
env: CartPole-v1
expert: cartpole
terminated_means: crash
steps: 6000
student:
  hidden: [64, 64]
learner:
  lr: 1e-2
  updates: 25
