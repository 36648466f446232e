name: rsseg-tf

x-common: &common
  user: "${HOST_UID:-1000}:${HOST_GID:-1000}"
  init: true
  # Time to save a checkpoint after SIGTERM.
  stop_grace_period: 2m
  volumes:
    - ${WORKSPACE:-..}:/workspace
    - cache:/home/rsseg/.cache

x-gpu: &gpu
  <<: *common
  build: &build
    context: ..
    dockerfile: docker/Dockerfile
    target: gpu
    args:
      BASE: ${RSSEG_TF_BASE:-python:3.11-slim-bookworm}
  deploy:
    resources:
      reservations:
        devices: [{driver: nvidia, count: all, capabilities: [gpu]}]

services:
  gpu: *gpu
  cpu:
    <<: *common
    build: {<<: *build, target: cpu}
  notebook:
    <<: *gpu
    # Jupyter makes a new token at each start, and prints the address with it.
    command: [jupyter, lab, --ip=0.0.0.0, --port=8888, --no-browser]
    ports: ["127.0.0.1:8888:8888"]

volumes:
  cache:
