# A slow expert: a nonlinear MPC flies a drone with a slung load, and returns its whole plan with feedback gains.
# It needs pip install 'adapmen-ray[planner]'.
env: AdapMen/SlungLoad-v0
expert: slung-load-plans
query_budget: 10
eval:
  default_episodes: 10
  expert: true # Its test takes 1,000 solves, which are outside the budget.
