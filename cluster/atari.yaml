# AWS, for Atari. Gradient steps are the limit there, so the GPU matters and few workers are needed.
# Run `ray up cluster/atari.yaml` from the top of the checkout. docs/cluster.md has the rest.
cluster_name: adapmen-atari
auth_mode: token
max_workers: 2
idle_timeout_minutes: 5

provider:
  type: aws
  region: us-west-2
  cache_stopped_nodes: false

auth:
  ssh_user: ubuntu

docker:
  container_name: adapmen
  head_image: rayproject/ray:2.61.0-py311-gpu
  worker_image: rayproject/ray:2.61.0-py311-cpu
  # The container is erased when it stops, and the host's disk is not.
  head_run_options: ["--volume=/home/ubuntu/runs:/home/ray/runs"]

initialization_commands:
  - mkdir -p /home/ubuntu/runs

head_node_type: head
available_node_types:
  head:
    # Four of its eight CPUs hold rollout actors, so training starts before any worker is up.
    resources: {CPU: 4, GPU: 1}
    node_config:
      InstanceType: g5.2xlarge  # Its GPU has bfloat16.
      # AWS keeps this name pointed at its newest image with NVIDIA's driver and Docker.
      ImageId: &image resolve:ssm:/aws/service/deeplearning/ami/x86_64/base-oss-nvidia-driver-gpu-ubuntu-24.04/latest/ami-id
      BlockDeviceMappings: &disk
        - DeviceName: /dev/sda1
          Ebs: {VolumeSize: 256}
  rollouts:
    min_workers: 0
    max_workers: 2
    resources: {CPU: 8}
    node_config:
      InstanceType: c6i.2xlarge
      ImageId: *image
      BlockDeviceMappings: *disk
      InstanceMarketOptions: {MarketType: spot}

file_mounts:
  ~/adapmen-ray: .
# Only the top runs/ holds results. adapmen_ray/runs/ is part of the package.
rsync_exclude: ["**/.git", "**/.venv*", "/runs"]
rsync_filter: [.gitignore]

setup_commands:
  - sudo apt-get update -qq && sudo apt-get install -y -qq libgl1 libglib2.0-0
  # pip builds in the source folder, which the container may not own.
  - rm -rf /tmp/adapmen-ray && cp -r ~/adapmen-ray /tmp/adapmen-ray
  - /tmp/adapmen-ray/scripts/cpu-torch pip
  - pip install --constraint /tmp/adapmen-ray/constraints.txt "/tmp/adapmen-ray[cluster]"
head_setup_commands:
  - python /tmp/adapmen-ray/cluster/check_gpu.py

head_start_ray_commands:
  - ray stop
  - >-
    ulimit -n 65536; ray start --head --port=6379 --dashboard-host=127.0.0.1 --disable-usage-stats
    --autoscaling-config=~/ray_bootstrap_config.yaml
worker_start_ray_commands:
  - ray stop
  - ulimit -n 65536; ray start --address=$RAY_HEAD_IP:6379 --disable-usage-stats
