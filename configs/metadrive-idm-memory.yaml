# A student with memory learns from IDM to avoid other cars. It made the `metadrive-careful` driver.
env: AdapMen/MetaDrive-v0
env_kwargs:
  lanes: true
expert: metadrive-idm
method: adapmen-pi
steps: 40000
actors: 2
threshold:
  rule: held
  delta: 0.05
student:
  memory: gru
learner:
  updates: 30
  sequence: 8
  huber: null # Braking and swerving are rare, and a Huber loss would pass over them.
eval:
  points: 6
