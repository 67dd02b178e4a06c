name: checks
on:
  push:
    branches: [main]
  pull_request:
  workflow_call:
permissions:
  contents: read
jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # `cargo install --git` cannot read a shallow clone
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/env/cluster/go.mod
          cache: false
      - uses: actions/cache@v4
        with:
          path: ~/.cache/baxos-kube/bin
          key: kube-${{ hashFiles('e2e/env/cluster/go.mod', 'e2e/env/cluster/dns/main.go') }}
      # The suites need Debian's packages and root. These runners have cgroup v2, so Kubernetes is a kind cluster beside them.
      # Two suites need the built-in test cluster, and would fail here as skipped. Run them elsewhere before a release.
      - name: Every check but the suites outages and ipv6
        run: |
          mkdir -p ~/.cache/baxos-kube/bin
          docker run --rm --privileged --network host --env 'LEAVE_OUT=outages ipv6' --workdir "$PWD" --volume "$PWD:$PWD" \
            --volume /var/run/docker.sock:/var/run/docker.sock --volume ~/.cache/baxos-kube:/root/.cache/baxos-kube \
            --volume "$(which docker):/usr/local/bin/docker" --volume "$(which kind):/usr/local/bin/kind" \
            --volume "$(go env GOROOT):/usr/local/go" rust:1.95-bookworm \
            bash -c 'git config --global --add safe.directory "*" && PATH=$PATH:/usr/local/go/bin .ci/run'
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95 && make advisories
      - run: make image IMAGE=localhost/baxos:check && docker run --rm localhost/baxos:check --version
