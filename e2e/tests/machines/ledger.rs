//! The example application, behind real replicas.

use anyhow::{Result, ensure};
use baxos_crds::sidecar::APP_ADDRESS_VARIABLE;
use baxos_e2e::{Cmd, LocalCluster, Process, baxos, eventually, free_address, repository};
use baxos_proto::channel;
use baxos_proto::commands::{QueryRequest, SubmitRequest, commands_client::CommandsClient};
use nix::sys::signal::Signal;

use crate::PYTHON;

fn python(script: &str) -> Cmd {
    Cmd::new(PYTHON)
        .arg("-B")
        .arg(script)
        .dir(repository("examples/ledger"))
}

/// Runs the example's own client.
pub(crate) fn client(address: &str, words: &str) -> Cmd {
    python("client.py").arg(address).words(words)
}

/// Retries under one id until it has an answer.
async fn submit(address: &str, id: &str, command: &str) -> Result<String> {
    let request = SubmitRequest {
        command: command.to_owned().into(),
        request_id: id.to_owned().into(),
    };
    let call = async || {
        Ok(CommandsClient::new(channel(address, None)?)
            .submit(request.clone())
            .await?)
    };
    Ok(String::from_utf8(
        eventually(id, call).await?.into_inner().result.into(),
    )?)
}

async fn balance(address: &str, account: &str) -> Result<String> {
    let request = QueryRequest {
        query: format!("balance {account}").into(),
    };
    let call = async || {
        Ok(CommandsClient::new(channel(address, None)?)
            .query(request.clone())
            .await?)
    };
    Ok(String::from_utf8(
        eventually("a balance", call)
            .await?
            .into_inner()
            .result
            .into(),
    )?)
}

struct Ledgers {
    replicas: LocalCluster,
    addresses: Vec<String>,
    processes: Vec<Process>,
}

impl Ledgers {
    async fn start() -> Result<Self> {
        let addresses: Vec<_> = (0..3).map(|_| free_address().to_string()).collect();
        let processes = addresses
            .iter()
            .map(|address| Self::spawn(address))
            .collect::<Result<_>>()?;
        let mut ledgers = Self {
            replicas: LocalCluster::new(3)?,
            addresses,
            processes,
        };
        (0..3).try_for_each(|index| ledgers.start_replica(index))?;
        ledgers.replicas.wait_ready().await?;
        Ok(ledgers)
    }

    fn spawn(address: &str) -> Result<Process> {
        python("ledger.py")
            .env(APP_ADDRESS_VARIABLE, address)
            .spawn()
    }

    fn start_replica(&mut self, index: usize) -> Result<()> {
        let flags = format!(
            "--snapshot-after-bytes 2048 --app {}",
            self.addresses[index]
        );
        self.replicas
            .start_member(index, |replica| replica.words(&flags))
    }

    async fn wait_unready(&self, index: usize) -> Result<()> {
        eventually("the member to be unready", async || {
            ensure!(!self.replicas.status(index).await?.ready, "it is ready");
            Ok(())
        })
        .await
    }
}

#[tokio::test]
#[ignore = "needs Python: run `make test`"]
async fn a_request_runs_once_under_retries_and_kills_of_either_process() -> Result<()> {
    let mut ledgers = Ledgers::start().await?;
    let members = [0, 1, 2].map(|index| ledgers.replicas.client(index));
    // These make the snapshot span several chunks.
    for name in ["x", "y", "z"] {
        submit(
            &members[0],
            name,
            &format!("deposit {} 1", name.repeat(700_000)),
        )
        .await?;
    }
    for number in 1..=60 {
        let (id, victim) = (format!("deposit {number}"), number / 10 % 3);
        let sent = futures::future::try_join_all(
            members
                .iter()
                .map(|member| submit(member, &id, "deposit alice 1")),
        );
        let (results, ()) = tokio::try_join!(sent, async {
            if number % 20 == 0 {
                ledgers.processes[victim].kill().await?;
                ledgers.processes[victim] = Ledgers::spawn(&ledgers.addresses[victim])?;
            } else if number % 10 == 0 {
                ledgers.replicas.kill(victim).await?;
                ledgers.start_replica(victim)?;
            }
            Ok(())
        })?;
        assert_eq!(results, vec![format!("alice has {number}"); 3]);
    }
    for member in &members {
        assert_eq!(
            submit(member, "deposit 1", "deposit alice 1").await?,
            "alice has 1"
        );
        assert_eq!(balance(member, "alice").await?, "alice has 60");
    }
    crate::expect_equal_digests(&ledgers.replicas.peer(0)).await
}

#[tokio::test]
#[ignore = "needs Python: run `make test`"]
async fn a_stalled_or_dead_application_only_makes_its_own_member_unready() -> Result<()> {
    let mut ledgers = Ledgers::start().await?;
    ledgers.processes[0].signal(Signal::SIGSTOP)?;
    ledgers.processes[1].kill().await?;
    ledgers.wait_unready(0).await?;
    ledgers.wait_unready(1).await?;
    // Both still vote, or this would have no majority.
    assert_eq!(
        submit(&ledgers.replicas.client(2), "1", "deposit alice 5").await?,
        "alice has 5"
    );

    ledgers.processes[0].signal(Signal::SIGCONT)?;
    ledgers.processes[1] = Ledgers::spawn(&ledgers.addresses[1])?;
    ledgers.replicas.wait_ready().await?;
    for index in 0..2 {
        assert_eq!(
            balance(&ledgers.replicas.client(index), "alice").await?,
            "alice has 5"
        );
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Python: run `make test`"]
async fn the_example_runs_under_baxos_local() -> Result<()> {
    let local = baxos("local -f examples/ledger/cluster.yaml").env("PATH", "/usr/bin:/bin");
    let mut local = local.env("PYTHONDONTWRITEBYTECODE", "1").spawn()?;
    let address = local.endpoints().await?.remove(0);
    assert_eq!(
        submit(&address, "1", "deposit alice 100").await?,
        "alice has 100"
    );
    assert_eq!(
        client(&address, "transfer alice bob 30").await?,
        "bob has 30"
    );
    assert_eq!(
        client(&address, "transfer alice bob 71").refusal().await?,
        "error: alice has too little"
    );
    assert_eq!(client(&address, "balance alice").await?, "alice has 70");
    local.signal(Signal::SIGINT)?;
    local.wait().await.map(drop)
}
