//! The harness of the suites in `tests/`, which drive the real binary, a real Kubernetes and real
//! clients.
//!
//! It knows the product only as a user does: by its command line, its manifests and its gRPC
//! services. Replicas on this machine are started by [`baxos_lab::harness`], as those of
//! `baxos local` are.
//!
//! The file `suites` lists the suites, and `run` gives them their programs and their cluster.
//!
//! ```text
//! #[tokio::test(flavor = "multi_thread")]
//! #[ignore = "needs the test cluster: run `make test`"]
//! async fn a_deleted_pod_loses_no_write() -> Result<()> {
//!     in_namespace("deleted-pod", async |ns| {
//!         ns.install_operator("").await?;
//!         ns.apply_cluster("demo", json!({"replicas": 3})).await?;
//!         ns.wait_ready("demo").await?;
//!         let writer = Writer::start(&[ns.service("demo", 2379)])?;
//!         writer.wait_for_more(10).await?;
//!         ns.kubectl("delete pod").arg(&ns.pods("demo").await?[0].name).await?;
//!         writer.stop().await.verify(&ns.service("demo", 2379)).await
//!     })
//!     .await
//! }
//! ```

mod certificates;
mod chart;
mod command;
mod disk;
mod local;
mod namespace;
mod process;
mod proxy;
mod wait;
mod wall_clock;
mod writer;

pub use baxos_lab::harness::{ReplicaFlags, Sidecar, eventually_within};
pub use certificates::issue;
pub use chart::{chart, install_crds};
pub use command::{Cmd, baxos, etcdctl, helm, kubectl, repository, test_cluster};
pub use disk::{Volume, copy_directory, flip_bit};
pub use local::{LocalCluster, http_get, replica};
pub use namespace::{CLIENT_PORT, Namespace, PEER_PORT, Pod, REDIS_PORT, in_namespace};
pub use process::{Process, free_address};
pub use proxy::{Proxy, delay, throttle, trickle};
pub use wait::{DEFAULT_TIMEOUT, case, eventually, throughout};
pub use wall_clock::WallClock;
pub use writer::{Writer, Written};
