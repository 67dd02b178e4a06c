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
          go-version-file: e2e/cluster/go.mod
          cache: false
      - uses: actions/cache@v4
        with:
          path: ~/.cache/baxos-kube/bin
          key: kube-${{ hashFiles('e2e/cluster/go.mod', 'e2e/cluster/dns/main.go') }}
      - run: rustup toolchain install 1.95 --profile minimal --component clippy,rustfmt && rustup default 1.95
      # These runners have cgroup v2, so the suites that need Kubernetes get a kind cluster.
      - run: .ci/run
      - run: make image && docker run --rm "localhost/baxos:$(sed -n 's/^appVersion: //p' helm/baxos/Chart.yaml)" --version
