//! Evaluates the CEL rules of the definitions without an API server.

use std::{sync::LazyLock, thread};

use kube::core::cel::{CompiledSchema, ValidationError, compile_schema, validate_compiled};
use serde::Serialize;
use serde_json::{Value, json};

use crate::cluster::rules::WAN_RULE;
use crate::definitions::Kind;

/// The CEL parser recurses deeply, and its frames are large when it is not optimised. The caller
/// may be far down a stack of 2 MiB.
const PARSER_STACK_BYTES: usize = 16 << 20;

/// The compiled rules of one kind. Those on changes (`oldSelf`) are skipped when it is evaluated.
pub(crate) struct Rules(CompiledSchema);

impl Rules {
    /// Compiled on first use and then kept, since the operator validates on every reconcile.
    pub(crate) fn of(kind: Kind) -> &'static Self {
        static CLUSTER: LazyLock<Rules> = LazyLock::new(|| Rules::compile(Kind::Cluster));
        static ATTACK: LazyLock<Rules> = LazyLock::new(|| Rules::compile(Kind::Attack));
        static EXPERIMENT: LazyLock<Rules> = LazyLock::new(|| Rules::compile(Kind::Experiment));

        match kind {
            Kind::Cluster => &CLUSTER,
            Kind::Attack => &ATTACK,
            Kind::Experiment => &EXPERIMENT,
        }
    }

    fn compile(kind: Kind) -> Self {
        let parser = thread::Builder::new()
            .name("cel-parser".to_owned())
            .stack_size(PARSER_STACK_BYTES)
            .spawn(move || compile_schema(&kind.schema()))
            .expect("a thread can be started");
        Self(parser.join().expect("the parser does not panic"))
    }

    /// One `field: complaint` for each rule that a whole resource breaks.
    pub(crate) fn check_resource(&self, resource: &Value) -> Vec<String> {
        complaints(&self.0, resource)
    }

    /// An error that names each rule that a `spec` breaks.
    pub(crate) fn check_spec(&self, spec: &impl Serialize) -> Result<(), String> {
        let complaints = complaints(&self.0.properties["spec"], &json!(spec));
        if complaints.is_empty() {
            return Ok(());
        }
        Err(complaints.join("; "))
    }
}

fn complaints(schema: &CompiledSchema, value: &Value) -> Vec<String> {
    let Err(errors) = validate_compiled(schema, value, None) else {
        return Vec::new();
    };

    // kube-cel lacks `dyn`, so `BaxosClusterSpec::validate` makes that one check itself.
    let mut errors = errors.into_vec();
    errors.retain(|error| error.rule != WAN_RULE);

    // Fields are visited in the order of a hash map, and a status must not change with that.
    errors.sort_by(|one, other| one.field_path.cmp(&other.field_path));
    errors.iter().map(ValidationError::to_string).collect()
}

#[cfg(test)]
mod tests {
    use kube::core::cel::ErrorKind;

    use super::*;

    /// Once this fails, `WAN_RULE` needs neither its exception nor its twin in Rust.
    #[test]
    fn kube_cel_cannot_evaluate_the_wan_rule() {
        let spec = &Rules::of(Kind::Cluster).0.properties["spec"];
        let errors = validate_compiled(spec, &json!({}), None).unwrap_err();

        assert_eq!(errors.len(), 1, "{errors}");
        assert_eq!(errors[0].rule, WAN_RULE);
        assert_eq!(errors[0].kind, ErrorKind::UnsupportedReference);
    }

    #[test]
    fn complaints_come_in_the_order_of_their_fields() {
        let spec = json!({"replicas": 1, "tls": {"certificateLifetime": "1m"}, "stateMachine": {}});
        let error = Rules::of(Kind::Cluster).check_spec(&spec).unwrap_err();

        let fields: Vec<_> = error
            .split("; ")
            .filter_map(|it| it.split(':').next())
            .collect();
        assert_eq!(
            fields,
            ["replicas", "stateMachine", "tls.certificateLifetime"]
        );
    }

    #[test]
    fn a_caller_needs_little_stack() {
        let check = || {
            let attack = json!({"target": {"proposer": {}}, "crash": {}});
            Rules::of(Kind::Attack).check_spec(&attack)
        };
        let caller = thread::Builder::new().stack_size(256 << 10).spawn(check);
        assert_eq!(caller.unwrap().join().unwrap(), Ok(()));
    }
}
