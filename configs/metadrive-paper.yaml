# The paper's method and learner, and its authors' choices where the paper is silent.
env: AdapMen/MetaDrive-v0
expert: metadrive
steps: 30000
actors: 2
round_steps: 200
max_lag: 0
threshold:
  rule: lagged
  p: 1
  horizon: 100
  window: 1000
student:
  hidden: [256, 256]
  normalize: false
  smooth: false
learner:
  few_labels: false
  lr: 1e-4
  decay: 0
  huber: null
  sparsity: 0
  batch_size: 128
  updates: 50
  start: 2000
  buffer_size: 2000
