//! Suites against real Kubernetes and real clients.
