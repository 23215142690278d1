name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: true

jobs:
  check:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    container:
      image: rust:1.95-bookworm
      # The tests boot the Debian package under systemd, and run the image.
      options: --privileged --init
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-node@v4
        with:
          node-version: 20
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
      - run: rustup component add clippy rustfmt
      # A cgroup that has processes of its own cannot set limits for those below it, as a test of the image does.
      - name: Run every check
        run: |
          mkdir /sys/fs/cgroup/job
          xargs -rn1 < /sys/fs/cgroup/cgroup.procs > /sys/fs/cgroup/job/cgroup.procs || true
          echo "+cpu +memory +pids" > /sys/fs/cgroup/cgroup.subtree_control
          .ci/run
