# A head, workers that scale, and a training job. docs/cluster.md has the commands.
x-node: &node
  image: adapmen-ray
  pull_policy: never
  init: true
  # Ray's object store must fit in this, or it moves to the disk. Left to itself, Ray would size it by the host's memory.
  shm_size: 2gb
  environment:
    RAY_AUTH_MODE: token
    RAY_AUTH_TOKEN: ${RAY_AUTH_TOKEN:?Set RAY_AUTH_TOKEN to a secret of your own. See docs/cluster.md}

services:
  head:
    <<: *node
    build: . # The other services use its image, but for the one with a GPU.
    # Docker forwards the port to the container's own address. Only the host's loopback publishes it.
    command: ray start --head --port=6379 --num-cpus=0 --dashboard-host=0.0.0.0 --object-store-memory=1800000000 --block
    ports: ["127.0.0.1:8265:8265"]
    volumes: ["runs:/home/adapmen/runs"]
    healthcheck:
      test: ray health-check --address=127.0.0.1:6379
      interval: 10s
      timeout: 20s
      retries: 12

  worker: &worker
    <<: *node
    command: ray start --address=head:6379 --num-cpus=2 --object-store-memory=1800000000 --block
    restart: on-failure
    depends_on:
      head: {condition: service_healthy}

  gpu:
    <<: *worker
    profiles: [gpu]
    image: adapmen-ray-cuda
    build: {context: ., args: {TORCH: cuda}}
    command: ray start --address=head:6379 --num-cpus=0 --num-gpus=1 --object-store-memory=1800000000 --block
    deploy:
      resources:
        reservations:
          devices: [{driver: nvidia, count: 1, capabilities: [gpu]}]

  train:
    <<: *node
    profiles: [train]
    # The job runs on the head, and so writes to the head's volume.
    entrypoint: ray job submit --address=http://head:8265 -- adapmen
    command: train metadrive
    depends_on:
      head: {condition: service_healthy}

volumes:
  runs:
