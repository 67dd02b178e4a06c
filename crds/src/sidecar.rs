//! How the program beside a replica is started, alike in a pod and under `baxos local`.

/// The variable that tells an application where to serve, as `HOST:PORT`. The replica's `--app`
/// takes the same.
pub const APP_ADDRESS_VARIABLE: &str = "BAXOS_APP_ADDRESS";

/// The command line of a Redis that only listens on the Unix socket `socket`, which the replica's
/// `--redis` takes.
///
/// It writes no file, since the replica's log is the durable copy. The replica sets all else when
/// it connects.
pub fn redis_command(socket: &str) -> Vec<String> {
    [
        "redis-server",
        "--port",
        "0",
        "--unixsocket",
        socket,
        "--unixsocketperm",
        "660",
        "--save",
        "",
    ]
    .map(String::from)
    .into()
}
