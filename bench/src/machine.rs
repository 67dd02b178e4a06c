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

/// The value after `key` and a colon, in a file of such lines.
fn field(path: &str, key: &str) -> Option<String> {
    let text = read(path);
    let line = text.lines().find(|line| line.starts_with(key))?;
    let (_, value) = line.split_once(':')?;
    Some(value.trim().to_owned())
}

/// The hardware, the kernel and the programs, in one line.
pub(crate) fn describe(binary: &Path) -> String {
    format!("{}, {}; {}", hardware(), kernel(), programs(binary))
}

fn hardware() -> String {
    let cores = thread::available_parallelism().map_or(0, usize::from);
    let model = field("/proc/cpuinfo", "model name").unwrap_or(env::consts::ARCH.to_owned());
    let memory = field("/proc/meminfo", "MemTotal").unwrap_or_default();
    let memory_kib: u64 = memory.trim_end_matches(" kB").parse().unwrap_or(0);
    format!("{cores} cores of {model}, {} GiB", memory_kib >> 20)
}

fn kernel() -> String {
    let release = read("/proc/sys/kernel/osrelease");
    let version = release.split(['-', '+']).next().unwrap_or_default();
    let congestion = read("/proc/sys/net/ipv4/tcp_congestion_control").to_uppercase();
    let mut df = Command::new("df");
    let file_system = word(df.arg("--output=fstype").arg(env::temp_dir()), 1);
    format!("Linux {version} with {congestion} for TCP, data on {file_system}")
}

fn programs(binary: &Path) -> String {
    let unoptimised = cfg!(debug_assertions) || binary.iter().any(|part| part == "debug");
    let build = if unoptimised {
        "an UNOPTIMISED"
    } else {
        "a release"
    };

    let baxos = word(Command::new(binary).arg("--version"), 1);
    let etcd = word(Command::new("etcd").arg("--version"), 2);
    let redis = word(Command::new("redis-server").arg("--version"), 2);
    let redis = redis.trim_start_matches("v=");
    format!("{build} build of Baxos {baxos}, etcd {etcd}, Redis {redis}")
}

/// The machine's CPU time so far.
pub(crate) struct Ticks {
    busy: u64,
    all: u64,
}

impl Ticks {
    pub(crate) fn now() -> Self {
        let stat = read("/proc/stat");
        // After the label come user, nice, system, idle, iowait, irq, softirq and steal.
        let columns = stat.split_whitespace().skip(1).take(8);
        let ticks: Vec<u64> = columns.flat_map(str::parse).collect();

        let all: u64 = ticks.iter().sum();
        let idle: u64 = ticks.iter().skip(3).take(2).sum();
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
