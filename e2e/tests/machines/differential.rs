//! Seeded random commands, sent both to a cluster and to a plain Redis.

use anyhow::{Context, Result, ensure};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::redis::{RedisCluster, Server};
use crate::resp::Reply;

const ROUNDS: usize = 6;
const PIPELINES_PER_ROUND: usize = 80;
/// Beyond this length Redis changes a collection's encoding, and with it the order.
const LONG_BYTES: usize = 70;

/// The first letters of the keys for strings, lists, hashes, sets and sorted sets.
const KEY_TYPES: [&str; 5] = ["s", "l", "h", "t", "z"];
const SCORES: [&str; 8] = ["0", "1", "2.5", "-3", "0.1", "1e10", "inf", "-inf"];

/// Makes commands from the templates of `commands.txt`.
struct Generator {
    random: ChaCha8Rng,
    templates: Vec<&'static str>,
}

impl Generator {
    fn new(seed: u64) -> Self {
        // Elsewhere plain Redis has other last digits.
        let comparable = |line: &str| cfg!(target_arch = "x86_64") || !line.contains("FLOAT");
        let lines = include_str!("commands.txt").lines();
        let templates = lines
            .filter(|line| !line.starts_with('#') && comparable(line))
            .collect();
        Self {
            random: ChaCha8Rng::seed_from_u64(seed),
            templates,
        }
    }

    fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices.choose(&mut self.random).expect("there are choices")
    }

    /// Fills in one placeholder of a template. Any other word stays as it is.
    fn word(&mut self, word: &str) -> String {
        let far = self.random.random_range(1..9) * 100_000_u64;
        match word {
            "s" | "l" | "h" | "t" | "z" if self.random.random_bool(0.95) => {
                word.to_owned() + self.pick(&["1", "2", "3"])
            }
            "s" | "l" | "h" | "t" | "z" | "k" => {
                self.pick(&KEY_TYPES).to_owned() + self.pick(&["1", "2"])
            }
            "v" => {
                let long = "x".repeat(LONG_BYTES);
                let values = [
                    "a", "b", "c", "d", "1", "2", "-7", "1.5", "", "é\r\n", &long,
                ];
                self.pick(&values).into()
            }
            "i" => self.random.random_range(-4..6).to_string(),
            "n" => self.random.random_range(0..4).to_string(),
            "f" => self.pick(&SCORES).into(),
            "real" => {
                let mantissa: i32 = self.random.random();
                let exponent = self.random.random_range(-30..-2);
                format!("{mantissa}e{exponent}")
            }
            "sec" => far.to_string(),
            "ms" => (far * 1000).to_string(),
            "at" => (4_000_000_000 + far).to_string(),
            "atms" => (4_000_000_000_000 + far).to_string(),
            _ => word.to_owned(),
        }
    }

    fn command(&mut self) -> String {
        let template = self.templates.choose(&mut self.random);
        let template = *template.expect("there are templates");

        let mut chosen = Vec::new();
        for word in template.split(' ') {
            let alternatives: Vec<_> = word.split('|').collect();
            chosen.push(self.pick(&alternatives));
        }
        chosen.retain(|&word| word != "_");

        let words: Vec<_> = chosen.into_iter().map(|word| self.word(word)).collect();
        words.join(" ")
    }

    fn pipeline(&mut self) -> Vec<String> {
        let mut commands = Vec::new();
        for _ in 0..self.random.random_range(1..40) {
            match self.random.random_range(0..1000) {
                // Here a flush counts as a write even to a watched key that does not exist.
                0 => {
                    let flush = self.pick(&["FLUSHALL", "FLUSHDB ASYNC", "FLUSHDB NOW"]);
                    commands.extend([flush.into(), "UNWATCH".into()]);
                }
                1..20 => {
                    let stray = self.pick(&["EXEC", "DISCARD", "UNWATCH", "WATCH unwritten"]);
                    commands.push(stray.into());
                }
                20..70 => {
                    commands.push("MULTI".into());
                    commands.extend((0..self.random.random_range(0..5)).map(|_| self.command()));
                    commands.push(self.pick(&["EXEC", "EXEC", "EXEC", "DISCARD"]).into());
                }
                _ => commands.push(self.command()),
            }
        }

        // Plain Redis counts a key that was set with a past deadline until something looks at it.
        let mut with_looks = Vec::new();
        for command in commands {
            let look = key_set_with_date(&command).map(|key| format!("EXISTS {key}"));
            with_looks.push(command);
            with_looks.extend(look);
        }
        with_looks
    }
}

/// The key of a `SET` with `EXAT` or `PXAT`.
fn key_set_with_date(command: &str) -> Option<&str> {
    let arguments = command.strip_prefix("SET ")?;
    if !arguments.contains("XAT") {
        return None;
    }
    arguments.split(' ').next()
}

/// Whether two replies differ only in what Redis leaves open: the order of a collection, and the
/// passing of time.
fn agree(command: &str, mut ours: Reply, mut plain: Reply) -> bool {
    let name = command.split(' ').next().unwrap_or_default();
    match name {
        "TTL" | "PTTL" | "EXPIRETIME" | "PEXPIRETIME" => {
            if let Ok(ours) = ours.text.parse::<u64>()
                && let Ok(plain) = plain.text.parse::<u64>()
            {
                // Ten minutes, in the command's unit.
                let slack = if name.starts_with('P') { 600_000 } else { 600 };
                return ours.abs_diff(plain) < slack;
            }
        }
        "HGETALL" => {
            for reply in [&mut ours, &mut plain] {
                let (fields, _) = reply.items.as_chunks_mut::<2>();
                fields.sort();
            }
        }
        "KEYS" | "HKEYS" | "HVALS" | "SMEMBERS" | "SINTER" | "SUNION" | "SDIFF" | "SPOP"
        | "GEOSEARCH" => {
            ours.items.sort();
            plain.items.sort();
        }
        _ => {}
    }
    ours == plain
}

fn compare(commands: &[String], ours: Vec<Reply>, plain: Vec<Reply>) -> Result<()> {
    let mut queued = Vec::new();
    for ((command, ours), plain) in commands.iter().zip(ours).zip(plain) {
        if command == "MULTI" {
            queued.clear();
        } else if plain.text == "QUEUED" {
            queued.push(command.clone());
        } else if command == "EXEC" && plain.kind == '*' && ours.text == plain.text {
            compare(&queued, ours.items, plain.items)?;
            continue;
        }
        ensure!(
            agree(command, ours.clone(), plain.clone()),
            "{command:?}\n  ours {ours:?}\n plain {plain:?}"
        );
    }
    Ok(())
}

/// `BAXOS_SEED` tries other sequences.
async fn run(seed: u64, protocol: u8) -> Result<()> {
    let seed = std::env::var("BAXOS_SEED").map_or(Ok(seed), |seed| seed.parse())?;
    let mut cluster = RedisCluster::start("--snapshot-after-bytes 16384").await?;
    let oracle = Server::start()?;
    let mut generator = Generator::new(seed);
    let mut plain = oracle.client().await?;
    plain.call(&format!("HELLO {protocol}")).await?;

    for round in 0..ROUNDS {
        // The member that answers has just been restored, so its encodings differ from the others'.
        cluster.servers[round % 3].restart().await?;
        let mut ours = cluster.client(round % 3).await?;
        ours.call(&format!("HELLO {protocol}")).await?;
        for _ in 0..PIPELINES_PER_ROUND {
            let commands = generator.pipeline();
            let (ours, plain) =
                tokio::try_join!(ours.pipeline(&commands), plain.pipeline(&commands))?;
            compare(&commands, ours, plain)
                .with_context(|| format!("seed {seed}, in {commands:?}"))?;
        }
        assert_eq!(
            cluster.settled_contents().await?,
            oracle.contents().await?,
            "round {round} of seed {seed}"
        );
    }
    Ok(())
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn replies_and_contents_match_plain_redis_in_resp2() -> Result<()> {
    run(1, 2).await
}

#[tokio::test]
#[ignore = "needs Redis: run `make test`"]
async fn replies_and_contents_match_plain_redis_in_resp3() -> Result<()> {
    run(2, 3).await
}
