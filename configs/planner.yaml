# A slow expert: a nonlinear MPC flies a drone with a slung load. It needs pip install 'adapmen-ray[planner]'.
env: AdapMen/SlungLoad-v0
expert: slung-load-mpc
query_budget: 500
eval:
  episodes: 10
