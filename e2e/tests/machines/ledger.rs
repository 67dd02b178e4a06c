//! The example application, behind real replicas.

use anyhow::{Result, ensure};
use baxos_crds::sidecar::APP_ADDRESS_VARIABLE;
use baxos_e2e::{Cmd, LocalCluster, Process, Sidecar, baxos, eventually, free_address, repository};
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
        let mut client = CommandsClient::new(channel(address, None)?);
        Ok(client.submit(request.clone()).await?.into_inner())
    };
    let response = eventually(id, call).await?;
    Ok(String::from_utf8(response.result.into())?)
}

async fn balance(address: &str, account: &str) -> Result<String> {
    let request = QueryRequest {
        query: format!("balance {account}").into(),
    };
    let call = async || {
        let mut client = CommandsClient::new(channel(address, None)?);
        Ok(client.query(request.clone()).await?.into_inner())
    };
    let response = eventually("a balance", call).await?;
    Ok(String::from_utf8(response.result.into())?)
}

/// Three replicas, each with a ledger of its own.
struct Ledgers {
    replicas: LocalCluster,
    /// Where each ledger serves its replica.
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

        for index in 0..3 {
            ledgers.start_replica(index)?;
        }
        ledgers.replicas.wait_ready().await?;
        Ok(ledgers)
    }

    fn spawn(address: &str) -> Result<Process> {
        python("ledger.py")
            .env(APP_ADDRESS_VARIABLE, address)
            .spawn()
    }

    fn start_replica(&mut self, index: usize) -> Result<()> {
        let address = self.addresses[index].clone();
        let sidecar = Sidecar::App { address };
        self.replicas
            .start_member_beside(index, sidecar, |replica| {
                replica.words("--snapshot-after-bytes 2048")
            })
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
        let command = format!("deposit {} 1", name.repeat(700_000));
        submit(&members[0], name, &command).await?;
    }

    for number in 1..=60 {
        let id = format!("deposit {number}");
        let victim = number / 10 % 3;
        let deposits = members
            .iter()
            .map(|member| submit(member, &id, "deposit alice 1"));
        let sent = futures::future::try_join_all(deposits);
        let disruption = async {
            if number % 20 == 0 {
                ledgers.processes[victim].kill().await?;
                ledgers.processes[victim] = Ledgers::spawn(&ledgers.addresses[victim])?;
            } else if number % 10 == 0 {
                ledgers.replicas.kill(victim).await?;
                ledgers.start_replica(victim)?;
            }
            Ok(())
        };
        let (results, ()) = tokio::try_join!(sent, disruption)?;
        assert_eq!(results, vec![format!("alice has {number}"); 3]);
    }

    for member in &members {
        let repeated = submit(member, "deposit 1", "deposit alice 1").await?;
        assert_eq!(repeated, "alice has 1");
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
    let answer = submit(&ledgers.replicas.client(2), "1", "deposit alice 5").await?;
    assert_eq!(answer, "alice has 5");

    ledgers.processes[0].signal(Signal::SIGCONT)?;
    ledgers.processes[1] = Ledgers::spawn(&ledgers.addresses[1])?;
    ledgers.replicas.wait_ready().await?;
    for index in 0..2 {
        let answer = balance(&ledgers.replicas.client(index), "alice").await?;
        assert_eq!(answer, "alice has 5");
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Python: run `make test`"]
async fn the_example_runs_under_baxos_local() -> Result<()> {
    let mut local = baxos("local -f examples/ledger/cluster.yaml")
        .env("PATH", "/usr/bin:/bin")
        .env("PYTHONDONTWRITEBYTECODE", "1")
        .spawn()?;
    let address = local.endpoints().await?.remove(0);

    let deposit = submit(&address, "1", "deposit alice 100").await?;
    assert_eq!(deposit, "alice has 100");
    let transfer = client(&address, "transfer alice bob 30").await?;
    assert_eq!(transfer, "bob has 30");
    let overdraft = client(&address, "transfer alice bob 71").refusal().await?;
    assert_eq!(overdraft, "error: alice has too little");
    assert_eq!(client(&address, "balance alice").await?, "alice has 70");

    local.signal(Signal::SIGINT)?;
    local.wait().await.map(drop)
}
