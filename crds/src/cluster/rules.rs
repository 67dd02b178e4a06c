//! The rules of a `BaxosCluster` that a schema cannot state, or cannot explain.
//!
//! The API server evaluates them, and so does [`crate::cel`]. The operator's suite gives both the
//! manifests in `tests/refused.yaml`.
//!
//! The operator checks a stored spec against them on every reconcile, and leaves a cluster alone
//! while it breaks one. So a released rule must never be made stricter.

/// An entry of `x-kubernetes-validations`, and where it belongs.
pub(crate) struct Rule {
    /// The field that is `self`, as a dotted path in which `[]` stands for each item of a list.
    pub(crate) field: &'static str,
    pub(crate) cel: &'static str,
    pub(crate) message: &'static str,
}

/// `wan` has no type, so only `dyn` gets it past the API server's type checker.
pub(crate) const WAN_RULE: &str =
    "!has(dyn(self.experiments).wan) || (has(self.regions) && size(self.regions) > 0)";
pub(super) const WAN_NEEDS_REGIONS: &str =
    "experiments.wan emulates the links between regions: list some under regions";

pub(crate) const RULES: &[Rule] = &[
    Rule {
        field: "",
        cel: "self.metadata.name.matches('^[a-z]([-a-z0-9]{0,38}[a-z0-9])?$')",
        message: "metadata.name must start with a letter and have at most 40 lower-case letters, digits and hyphens",
    },
    Rule {
        field: "spec",
        cel: WAN_RULE,
        message: WAN_NEEDS_REGIONS,
    },
    Rule {
        field: "spec.replicas",
        cel: "self >= 3 && self <= 9",
        message: "give from 3 to 9 replicas: fewer survive no failure",
    },
    Rule {
        field: "spec.regions[].name",
        cel: "self != 'peers'",
        message: "the peer Service has this name: call the region something else",
    },
    Rule {
        field: "spec.consensus",
        cel: "!has(self.ownBatchesOnly) || !self.ownBatchesOnly || self.mode == 'Paper'",
        message: "ownBatchesOnly needs mode: Paper",
    },
    Rule {
        field: "spec.consensus.maxBatchDelay",
        cel: "duration(self) <= duration('1s')",
        message: "give 1s at most, such as 5ms",
    },
    Rule {
        field: "spec.stateMachine",
        cel: "[has(self.kv), has(self.redis), has(self.app), has(self.echo)].exists_one(given, given)",
        message: "give exactly one of kv, redis, app and echo, such as kv: {}",
    },
    Rule {
        field: "spec.stateMachine",
        cel: "has(self.kv) == has(oldSelf.kv) && has(self.redis) == has(oldSelf.redis) \
              && has(self.app) == has(oldSelf.app)",
        message: "the kind of state machine cannot be changed: make another cluster",
    },
    Rule {
        field: "spec.stateMachine.kv",
        cel: "!(has(self.compactAfter) && has(self.keepRevisions))",
        message: "give compactAfter or keepRevisions, not both",
    },
    Rule {
        field: "spec.stateMachine.kv.compactAfter",
        cel: "duration(self) >= duration('1s')",
        message: "give 1s at least, or leave it out to keep all history",
    },
    Rule {
        field: "spec.stateMachine.app.port",
        cel: "!(self in [2379, 2380, 2381, 2390, 2391])",
        message: "Baxos itself listens on 2379 to 2381, 2390 and 2391: give another port",
    },
    Rule {
        field: "spec.storage.size",
        cel: "quantity(self).compareTo(quantity(oldSelf)) >= 0",
        message: "volumes cannot shrink: give the present size or more",
    },
    Rule {
        field: "spec.tls",
        cel: "has(self.peerSecretName) == has(oldSelf.peerSecretName) \
              && (!has(self.peerSecretName) || self.peerSecretName == oldSelf.peerSecretName)",
        message: "peerSecretName cannot be changed, as members would not trust each other: update the Secret itself",
    },
    Rule {
        field: "spec.tls.certificateLifetime",
        cel: "duration(self) >= duration('1h') && duration(self) <= duration('8760h')",
        message: "give from 1h to 8760h",
    },
    Rule {
        field: "spec.backup.schedule",
        cel: "self.matches('^(@(yearly|monthly|weekly|daily|hourly)|[-*?,/0-9A-Za-z]+( +[-*?,/0-9A-Za-z]+){4})$')",
        message: "give five cron fields, such as '0 * * * *', or one of @hourly, @daily, @weekly, @monthly and @yearly",
    },
    Rule {
        field: "spec.restoreFrom.path",
        cel: "!self.matches('^/|(^|/)[.][.](/|$)')",
        message: "give a path from the top of the volume, with no leading slash and no '..'",
    },
];
