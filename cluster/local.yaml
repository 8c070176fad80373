# Your own machines, over ssh. Fill in the addresses, the user and the key.
# Each needs rsync, and python3.11 with its venv module. Ray wants the same patch version of Python on all of them.
# Run `ray up cluster/local.yaml` from the top of the checkout. It ends any Ray that already runs on them.
cluster_name: adapmen-local
auth_mode: token

provider:
  type: local
  head_ip: 192.0.2.10
  worker_ips: [192.0.2.11, 192.0.2.12]

auth:
  ssh_user: ubuntu
  ssh_private_key: ~/.ssh/id_ed25519

file_mounts:
  ~/adapmen-ray: .
# Only the top runs/ holds results. adapmen_ray/runs/ is part of the package.
rsync_exclude: ["**/.git", "**/.venv*", "/runs"]
rsync_filter: [.gitignore]

setup_commands:
  # It needs sudo only where libGL or GLib is missing.
  - cd ~/adapmen-ray && { scripts/system-libraries python3.11 || sudo scripts/system-libraries "$(command -v python3.11)"; }
  - cd ~/adapmen-ray && { test -x .venv/bin/pip || python3.11 -m venv .venv; }
  - cd ~/adapmen-ray && scripts/cpu-torch .venv/bin/pip
  - cd ~/adapmen-ray && rm -rf build && .venv/bin/pip install --quiet --constraint constraints.txt ".[cluster]"
  - grep -q adapmen-ray/.venv ~/.bashrc || echo 'export PATH="$HOME/adapmen-ray/.venv/bin:$PATH"' >> ~/.bashrc

head_start_ray_commands:
  - ray stop
  # With this provider, Ray 2.61's new autoscaler starts only the first worker.
  - >-
    RAY_enable_autoscaler_v2=0 ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
