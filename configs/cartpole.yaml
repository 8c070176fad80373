# A quick first run: the Q gate, with the shipped regulator as the expert.
env: CartPole-v1
expert: cartpole
steps: 6000
