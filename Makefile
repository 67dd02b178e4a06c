CARGO ?= cargo
IMAGE ?= localhost/baxos:$(shell sed -n 's/^appVersion: //p' helm/baxos/Chart.yaml)
export CARGO

.PHONY: help demo test bench lint advisories image dist manifests

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / {printf "make %-11s %s\n", $$1, $$2}' $(MAKEFILE_LIST)

demo: ## Attack a local cluster and show what happened; needs only Rust
	lab/demo

test: ## Run the quick tests, then every suite in e2e/suites; installs what they need
	$(CARGO) test --locked --workspace
	e2e/run

bench: ## Measure Baxos beside etcd
	bench/run

lint: ## Check formatting, lints and the licences of dependencies
	.ci/lint

advisories: ## Check the dependencies against the RustSec database; needs the internet
	packaging/tool deny --locked check advisories

image: ## Build the container image; IMAGE=NAME:TAG names it
	docker build --tag $(IMAGE) .

dist: ## Build the files of a release into dist/
	$(CARGO) build --release --locked --package baxos
	packaging/dist dist $(or $(CARGO_TARGET_DIR),target)/release/baxos

manifests: ## Write helm/operator.yaml again after a change to the chart
	packaging/manifests >helm/operator.yaml
