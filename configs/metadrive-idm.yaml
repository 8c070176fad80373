# MetaDrive's rule-based driver has no Q, and its labels are free, so every query is stored.
env: AdapMen/MetaDrive-v0
expert: metadrive-idm
method: adapmen-pi
store: queries
steps: 12000
actors: 2
threshold:
  rule: held
  delta: 0.3
eval:
  points: 6
