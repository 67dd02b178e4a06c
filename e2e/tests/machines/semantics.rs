//! The commands whose stock behaviour would not do, and the limits.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use baxos_e2e::eventually;

use crate::redis::RedisCluster;
use crate::resp::Client;

/// `count` commands, in which `#` counts up from zero.
fn numbered(template: &str, count: usize) -> Vec<String> {
    (0..count)
        .map(|number| template.replace('#', &number.to_string()))
        .collect()
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn every_member_pops_the_same_random_members() -> Result<()> {
    let mut cluster = RedisCluster::start("--snapshot-after-bytes 4096").await?;
    let mut client = cluster.client(0).await?;
    client.pipeline(&numbered("SADD set m#", 1000)).await?;

    let mut popped = BTreeSet::new();
    for round in 0..40 {
        if round == 20 {
            cluster.servers[1].restart().await?;
        }
        let added = format!("SADD set new{round} gone");
        let removed = "SREM set gone";
        let replies = client
            .pipeline(&["SPOP set", &added, removed, "SPOP set 9"])
            .await?;
        for member in replies[3].items.iter().chain([&replies[0]]) {
            ensure!(
                popped.insert(member.text.clone()),
                "{member:?} was popped twice"
            );
        }
    }

    ensure!(popped.iter().any(|member| member.starts_with("new")));
    ensure!(!popped.contains("gone"));
    client.expect(&["SCARD set -> 640"]).await?;
    cluster.settled_contents().await.map(drop)
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn a_watched_key_guards_a_transaction_across_members() -> Result<()> {
    let mut cluster = RedisCluster::start("--snapshot-after-bytes 1").await?;
    let mut one = cluster.client(0).await?;
    let mut other = cluster.client(1).await?;
    let transaction = |outcome| ["MULTI -> OK", "INCR done -> QUEUED", outcome];

    one.expect(&["SET key a -> OK", "WATCH key -> OK"]).await?;
    other
        .expect(&["SET key b -> OK", "SET key a -> OK", "WATCH key -> OK"])
        .await?;
    one.expect(&transaction("EXEC -> nil")).await?;
    cluster.servers[1].restart().await?;
    cluster.client(1).await?;
    other.expect(&transaction("EXEC -> [1]")).await?;

    one.expect(&["WATCH key -> OK"]).await?;
    other.expect(&["FLUSHALL -> OK"]).await?;
    one.expect(&transaction("EXEC -> nil")).await?;
    one.expect(&["WATCH key -> OK", "SET key c -> OK", "UNWATCH -> OK"])
        .await?;
    one.expect(&transaction("EXEC -> [1]")).await?;
    cluster.settled_contents().await.map(drop)
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn blocked_pops_take_each_push_at_another_member_once() -> Result<()> {
    let cluster = RedisCluster::start("").await?;
    let mut pusher = cluster.client(0).await?;
    let mut first = cluster.client(1).await?;
    let mut second = cluster.client(2).await?;
    for waiter in [&mut first, &mut second] {
        waiter.send(&["BLPOP other jobs 0", "PING"]).await?;
    }
    pusher
        .expect(&["BLPOP jobs 0.2 -> nil", "RPUSH jobs a b c -> 3"])
        .await?;

    let mut taken = [
        first.receive().await?.show(),
        second.receive().await?.show(),
    ];
    taken.sort();
    assert_eq!(taken, ["[jobs a]", "[jobs b]"]);
    assert_eq!(first.receive().await?.show(), "PONG");
    pusher.expect(&["LRANGE jobs 0 -1 -> [c]"]).await
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn a_scan_misses_no_key_when_it_moves_to_another_member() -> Result<()> {
    let cluster = RedisCluster::start("").await?;
    let mut clients = [cluster.client(0).await?, cluster.client(1).await?];
    clients[0].pipeline(&numbered("SET key# v", 2000)).await?;
    for move_after in [5, usize::MAX] {
        let mut cursor = "0".to_owned();
        let mut pages = 0;
        let mut seen = BTreeSet::new();
        while pages == 0 || cursor != "0" {
            let client = &mut clients[usize::from(pages >= move_after)];
            let scan = format!("SCAN {cursor} COUNT 100");
            let page = client.pipeline(&[scan]).await?.remove(0);
            seen.extend(page.items[1].items.iter().map(|key| key.text.clone()));
            cursor = page.items[0].text.clone();
            pages += 1;
        }
        ensure!(
            seen.len() == 2000 && pages > 5,
            "{} keys in {pages} pages",
            seen.len()
        );
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn a_pipeline_keeps_its_order_however_it_is_cut() -> Result<()> {
    let cluster = RedisCluster::start("").await?;
    let mut client = cluster.client(0).await?;
    // Sent one by one, requests find earlier ones at every stage.
    for _ in 0..500 {
        for command in ["INCR count", "GET count", "PING"] {
            client.send(&[command]).await?;
        }
    }
    for count in 1..=500 {
        for expected in [count.to_string(), count.to_string(), "PONG".into()] {
            assert_eq!(client.receive().await?.show(), expected);
        }
    }

    // Far more in each direction than sockets hold, and all sent before anything is read.
    let value = "v".repeat(100_000);
    let swaps = numbered(&format!("SET large {value}# GET"), 200);
    let replies = client.pipeline(&swaps).await?;
    ensure!(replies[199].text == format!("{value}198"));
    Ok(())
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn what_cannot_be_made_safe_is_refused_by_name() -> Result<()> {
    let cluster = RedisCluster::start("").await?;
    let mut client = cluster.client(0).await?;
    let large = format!(
        "SET large {} -> ERR the command or transaction is larger than 2 MiB...",
        "v".repeat(3 << 20)
    );
    let script = [
        "EVAL return 0 -> ERR unknown command 'EVAL': Baxos does not replicate it",
        "XADD stream * a b -> ERR unknown command 'XADD'...",
        "SHUTDOWN -> ERR unknown command 'SHUTDOWN'...",
        "CONFIG SET maxmemory 1 -> ERR unknown command 'CONFIG SET'...",
        "CLIENT KILL TYPE normal -> ERR unknown command 'CLIENT KILL'...",
        "CONFIG GET maxmemory-policy -> [maxmemory-policy noeviction]",
        "SELECT 1 -> ERR DB index is out of range...",
        "ZADD mixed 1 b 2 a -> 2",
        "COPY mixed baxos DB\0x 1 -> ERR DB index is out of range...",
        "SET key v EX\0x 1000 -> OK",
        "PERSIST key -> 1",
        "SORT mixed ALPHA STORE sorted -> ERR Baxos does not replicate SORT with STORE",
        "ZREMRANGEBYLEX mixed [a [b -> ERR Baxos does not replicate ZREMRANGEBYLEX on unequal scores...",
        "ZRANGESTORE part mixed [a [b BYLEX -> ERR Baxos does not replicate ZRANGESTORE BYLEX on unequal scores...",
        "ZRANDMEMBER mixed -1000001 -> ERR value is out of range...",
        "SETRANGE huge 100000000 v -> ERR string exceeds maximum allowed size...",
        &large,
        "MULTI -> OK",
        "DEL key -> QUEUED",
        "SUBSCRIBE news -> ERR unknown command 'SUBSCRIBE'...",
        "EXEC -> EXECABORT...",
        "DBSIZE -> 2",
    ];
    client.expect(&script).await?;

    for (bytes, last_reply) in [
        ("*1\r\n:1\r\n", "ERR Protocol error: expected '$'"),
        ("PING\r\nPOST / HTTP/1.1\r\n", "PONG"),
    ] {
        let mut stranger = Client::tcp(&cluster.addresses[0]).await?;
        let input = format!("{bytes}DEL key\r\n");
        stranger.send_bytes(input.as_bytes()).await?;
        assert_eq!(stranger.receive().await?.show(), last_reply);
        ensure!(
            stranger.receive().await.is_err(),
            "the connection is still open"
        );
    }
    client.expect(&["DBSIZE -> 2"]).await
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn beyond_the_quota_only_reads_and_deletes_pass() -> Result<()> {
    let cluster = RedisCluster::start("--redis-quota-bytes 8000000").await?;
    let mut client = cluster.client(0).await?;
    client
        .expect(&["SETRANGE large 10000000 v -> 10000001"])
        .await?;
    eventually("a refusal", async || {
        client.expect(&["SET small v -> OOM..."]).await
    })
    .await?;
    client
        .expect(&["STRLEN large -> 10000001", "DEL large -> 1"])
        .await?;
    eventually("room", async || client.expect(&["SET small v -> OK"]).await).await
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn short_commands_that_add_much_cannot_overrun_the_quota() -> Result<()> {
    let cluster = RedisCluster::start("--redis-quota-bytes 8000000").await?;
    let mut client = cluster.client(0).await?;
    let set_large = ["SETRANGE large 1000000 v -> 1000001"];
    for template in [
        "SETBIT key# 8000000 1",
        "BITFIELD key# SET u8 8000000 1",
        "COPY large key#",
    ] {
        client.expect(&set_large).await?;
        let mut commands = numbered(template, 100);
        commands.push("DBSIZE".into());
        let replies = client.pipeline(&commands).await?;
        let keys: usize = replies[100].text.parse()?;
        ensure!(
            (3..10).contains(&keys) && replies[99].text.starts_with("OOM"),
            "{template} left {keys} keys"
        );

        client.expect(&["FLUSHALL -> OK"]).await?;
        eventually("room", async || client.expect(&set_large).await).await?;
    }

    let mut transaction = vec!["MULTI".to_owned()];
    transaction.extend(numbered("SETBIT key# 8000000 1", 100));
    transaction.push("EXEC".to_owned());
    let replies = client.pipeline(&transaction).await?;
    ensure!(replies[101].text.starts_with("OOM"));

    // On one key they add their size once.
    let on_one_key = numbered("SETBIT large 100000# 1", 10);
    let replies = client.pipeline(&on_one_key).await?;
    ensure!(replies.iter().all(|reply| reply.text == "0"));
    Ok(())
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn writes_that_return_one_large_value_over_and_over_do_not_pile_up_in_redis() -> Result<()> {
    let cluster = RedisCluster::start("").await?;
    let mut client = cluster.client(0).await?;
    client
        .expect(&["SETRANGE large 999999 x -> 1000000"])
        .await?;
    let replies = client.pipeline(&["GETEX large"; 60]).await?;
    assert!(replies.iter().all(|reply| reply.text.ends_with('x')));

    cluster.client(1).await?;
    let mut direct = cluster.servers[1].client().await?;
    let memory = direct.call("INFO memory").await?;
    let peak = memory
        .split("used_memory_peak:")
        .nth(1)
        .and_then(|rest| rest.split('\\').next()?.parse::<u64>().ok());
    assert!(peak.is_some_and(|bytes| bytes < 30_000_000), "{peak:?}");
    Ok(())
}
