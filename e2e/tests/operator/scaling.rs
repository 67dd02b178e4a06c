//! Members come, go and move.

use std::time::Instant;

use anyhow::{Result, ensure};
use baxos_e2e::{Writer, etcdctl, eventually};
use serde_json::json;

use crate::stage::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn a_cluster_grows_to_nine_shrinks_to_three_and_moves_a_region_and_no_client_of_a_stayer_notices()
-> Result<()> {
    with_operator("scale", "", async |ns| {
        let three = regions(&["us-east-1", "eu-west-1", "us-west-1"]);
        let writer = start(ns, json!({"regions": three})).await?;
        let stayer = Writer::start(&[host(ns, "demo-us-east-1-0", CLIENT_PORT)])?;
        let budget = async || anyhow::Ok(ns.get("pdb/demo").await?["spec"]["minAvailable"].take());
        let first = voters(ns).await?;

        let began = Instant::now();
        ns.kubectl("scale baxoscluster demo --replicas=9").await?;
        assert_eq!(ns.wait_ready("demo").await?.len(), 9);
        println!("3 to 9 took {:.0?}", began.elapsed());
        assert_eq!(voters(ns).await?.len(), 9);
        assert_eq!(budget().await?, json!(5));

        let slices = ns
            .get("endpointslices -l kubernetes.io/service-name=demo-eu-west-1")
            .await?;
        let nearest = slices["items"][0]["endpoints"].as_array().unwrap();
        assert_eq!(nearest.len(), 3);
        for endpoint in nearest {
            assert!(text(&endpoint["targetRef"]["name"]).contains("eu-west-1"));
        }
        etcdctl(&ns.service("demo-eu-west-1", CLIENT_PORT), "put near by").await?;

        ns.kubectl("scale baxoscluster demo --replicas=3").await?;
        ns.wait_ready("demo").await?;
        assert_eq!(voters(ns).await?, first);
        assert_eq!(budget().await?, json!(2));

        let moved = regions(&["ap-east-1", "eu-west-1", "us-east-1"]);
        change(ns, json!({"regions": moved})).await?;
        let pods = ns.wait_ready("demo").await?;
        let names: Vec<_> = pods.into_iter().map(|pod| pod.name).collect();
        assert_eq!(
            names,
            ["demo-ap-east-1-0", "demo-eu-west-1-0", "demo-us-east-1-0"]
        );
        eventually("what the leavers had to go", async || {
            let left = each(ns, "pvc,statefulsets,services -l baxos.dev/cluster", "name").await?;
            let is_a_leavers = |name: &String| name.contains("us-west-1") || name.ends_with("-1-1");
            ensure!(!left.iter().any(is_a_leavers), "{left:?}");
            Ok(())
        })
        .await?;
        assert_eq!(stayer.stop().await.failures, [""; 0]);
        finish(ns, writer).await
    })
    .await
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the test cluster: run `make test`"]
async fn a_removed_disk_never_votes_again_and_a_new_operator_redirects_half_done_work() -> Result<()>
{
    with_operator("regrow", "", async |ns| {
        let two = ["us-east-1", "eu-west-1"];
        let storage = json!({"whenScaled": "Retain"});
        let spec = json!({"replicas": 5, "regions": regions(&two), "storage": storage});
        let writer = start(ns, spec).await?;
        let intolerant = ns.wait_condition(DEMO, "RegionFaultTolerant", false);
        let risk = intolerant.await?.to_string();
        assert!(risk.contains("losing us-east-1, with 3 of 5 members"));

        let before = voters(ns).await?;
        change(ns, json!({"regions": regions(&[two[1], two[0]])})).await?;
        ns.wait_ready("demo").await?;
        assert_eq!(voters(ns).await?, before, "reordering moved a member");

        change(ns, json!({"replicas": 3})).await?;
        ns.wait_ready("demo").await?;
        assert_eq!(each(ns, "pvc", "name").await?.len(), 5);
        change(ns, json!({"replicas": 5, "regions": regions(&two)})).await?;
        ns.wait_ready("demo").await?;
        let after = voters(ns).await?;
        let is_old = |id: &&String| before.values().any(|old| old == *id);
        assert_eq!(after.len(), 5);
        assert_eq!(after.values().filter(is_old).count(), 3);

        let shrink = json!({"replicas": 3, "storage": {"whenScaled": "Delete"}});
        change(ns, shrink).await?;
        let first_removal = async || {
            ensure!(voters(ns).await?.len() < 5);
            Ok(())
        };
        eventually("the first removal", first_removal).await?;
        kill_operator(ns).await?;
        change(ns, json!({"replicas": 5})).await?;
        ns.wait_ready("demo").await?;
        assert_ne!(voters(ns).await?, after);
        finish(ns, writer).await
    })
    .await
}
