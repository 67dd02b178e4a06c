//! The sidecars of the `redis` and `app` state machines.
//!
//! They have no probes: the replica watches its state machine, and turns unready if that stalls.

use baxos_crds::cluster::{App, Redis, StateMachine};
use baxos_crds::names::REDIS_PORT;
use baxos_crds::sidecar::{APP_ADDRESS_VARIABLE, redis_command};
use serde_json::json;

use super::pod::{Parts, restricted};

const REDIS_DIRECTORY: &str = "/run/redis";
const PASSWORD_DIRECTORY: &str = "/etc/baxos/redis";

pub(super) fn add(machine: &StateMachine, parts: &mut Parts) {
    if let Some(redis) = &machine.redis {
        add_redis(redis, parts);
    }
    if let Some(app) = &machine.app {
        add_app(app, parts);
    }
}

/// Redis listens only on a socket in a volume, so nothing but its replica can reach it.
fn add_redis(redis: &Redis, parts: &mut Parts) {
    let socket = format!("{REDIS_DIRECTORY}/redis.sock");
    let mount = json!({"name": "redis", "mountPath": REDIS_DIRECTORY});
    parts.sidecars.push(json!({
        "name": "redis",
        "restartPolicy": "Always",
        "image": redis.image,
        "command": redis_command(&socket),
        "workingDir": REDIS_DIRECTORY,
        "resources": redis.resources,
        "securityContext": restricted(),
        "volumeMounts": [mount],
    }));
    parts.volumes.push(json!({"name": "redis", "emptyDir": {}}));
    parts.mounts.push(mount);
    parts
        .ports
        .push(json!({"name": "redis", "containerPort": REDIS_PORT}));
    parts.flags.extend([
        format!("--redis={socket}"),
        format!("--listen-redis=[::]:{REDIS_PORT}"),
    ]);
    if let Some(password) = &redis.password_secret {
        let items = json!([{"key": password.key, "path": "password"}]);
        let secret = json!({"secretName": password.name, "items": items, "defaultMode": 0o440});
        parts
            .volumes
            .push(json!({"name": "redis-password", "secret": secret}));
        parts.mounts.push(
            json!({"name": "redis-password", "mountPath": PASSWORD_DIRECTORY, "readOnly": true}),
        );
        parts.flags.push(format!(
            "--redis-password-file={PASSWORD_DIRECTORY}/password"
        ));
    }
}

fn add_app(app: &App, parts: &mut Parts) {
    let address = format!("127.0.0.1:{}", app.port);
    let mut env = vec![json!({"name": APP_ADDRESS_VARIABLE, "value": address})];
    env.extend(
        app.env
            .iter()
            .filter(|variable| variable.name != APP_ADDRESS_VARIABLE)
            .map(|variable| json!(variable)),
    );
    parts.sidecars.push(json!({
        "name": "app",
        "restartPolicy": "Always",
        "image": app.image,
        "command": app.command,
        "args": app.args,
        "env": env,
        "resources": app.resources,
        "securityContext": app.security_context.as_ref().map_or_else(restricted, |context| json!(context)),
        "volumeMounts": [{"name": "app-tmp", "mountPath": "/tmp"}],
    }));
    parts
        .volumes
        .push(json!({"name": "app-tmp", "emptyDir": {}}));
    parts.flags.push(format!("--app={address}"));
}
