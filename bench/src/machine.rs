//! What the figures were measured on.

use std::{env, fs, path::Path, process::Command, thread};

fn read(path: &str) -> String {
    fs::read_to_string(path)
        .unwrap_or_default()
        .trim()
        .to_owned()
}

/// One word of the first line that a command prints.
fn word(command: &mut Command, position: usize) -> String {
    let output = command
        .output()
        .map(|output| output.stdout)
        .unwrap_or_default();
    String::from_utf8_lossy(&output)
        .split_whitespace()
        .nth(position)
        .unwrap_or("(unknown)")
        .to_owned()
}

pub(crate) fn describe(binary: &Path) -> String {
    let value = |file, key| {
        let text = read(file);
        text.lines()
            .find_map(|line| Some(line.strip_prefix(key)?.split_once(':')?.1.trim().to_owned()))
    };
    let memory_kib = value("/proc/meminfo", "MemTotal")
        .and_then(|it| it.trim_end_matches(" kB").parse::<u64>().ok());
    let unoptimised = cfg!(debug_assertions) || binary.iter().any(|part| part == "debug");
    format!(
        "{} cores of {}, {} GiB, Linux {} with {} for TCP, data on {}; {} build of Baxos {}, etcd {}, Redis {}",
        thread::available_parallelism().map_or(0, usize::from),
        value("/proc/cpuinfo", "model name")
            .as_deref()
            .unwrap_or(env::consts::ARCH),
        memory_kib.unwrap_or(0) >> 20,
        read("/proc/sys/kernel/osrelease")
            .split(['-', '+'])
            .next()
            .unwrap_or_default(),
        read("/proc/sys/net/ipv4/tcp_congestion_control").to_uppercase(),
        word(
            Command::new("df")
                .arg("--output=fstype")
                .arg(env::temp_dir()),
            1
        ),
        if unoptimised {
            "an UNOPTIMISED"
        } else {
            "a release"
        },
        word(Command::new(binary).arg("--version"), 1),
        word(Command::new("etcd").arg("--version"), 2),
        word(Command::new("redis-server").arg("--version"), 2).trim_start_matches("v="),
    )
}

/// The machine's CPU time so far.
pub(crate) struct Ticks {
    busy: u64,
    all: u64,
}

impl Ticks {
    pub(crate) fn now() -> Self {
        let stat = read("/proc/stat");
        let ticks: Vec<u64> = stat
            .split_whitespace()
            .skip(1)
            .take(8)
            .flat_map(str::parse)
            .collect();
        let (all, idle) = (
            ticks.iter().sum::<u64>(),
            ticks.iter().skip(3).take(2).sum::<u64>(),
        );
        Self {
            busy: all - idle,
            all,
        }
    }

    pub(crate) fn busy_percent_since(&self) -> u64 {
        let now = Self::now();
        100 * now.busy.saturating_sub(self.busy) / now.all.saturating_sub(self.all).max(1)
    }
}
