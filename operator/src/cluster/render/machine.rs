//! The sidecars of the `redis` and `app` state machines.
//!
//! They have no probes: the replica watches its state machine, and turns unready if that stalls.

use baxos_crds::cluster::{App, Redis, StateMachine};
use baxos_crds::names::REDIS_PORT;
use baxos_crds::sidecar::{APP_ADDRESS_VARIABLE, redis_command};
use k8s_openapi::api::core::v1::{Container, KeyToPath, SecretKeySelector};

use super::pod::{Parts, restricted, secret_volume};
use crate::builders::{empty_dir, env_value, mount, read_only_mount};

const REDIS_VOLUME: &str = "redis";
const REDIS_DIRECTORY: &str = "/run/redis";
const PASSWORD_VOLUME: &str = "redis-password";
const PASSWORD_DIRECTORY: &str = "/etc/baxos/redis";
/// The root of an application's container is read-only by default.
const APP_TMP_VOLUME: &str = "app-tmp";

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
    let socket_mount = mount(REDIS_VOLUME, REDIS_DIRECTORY);
    parts.sidecars.push(Container {
        name: "redis".to_owned(),
        restart_policy: Some("Always".to_owned()),
        image: Some(redis.image.clone()),
        command: Some(redis_command(&socket)),
        working_dir: Some(REDIS_DIRECTORY.to_owned()),
        resources: redis.resources.clone(),
        security_context: Some(restricted()),
        volume_mounts: Some(vec![socket_mount.clone()]),
        ..Container::default()
    });
    parts.volumes.push(empty_dir(REDIS_VOLUME));

    parts.replica_mounts.push(socket_mount);
    parts.replica_args.push(format!("--redis={socket}"));
    parts.listen("redis", REDIS_PORT);
    if let Some(password) = &redis.password_secret {
        add_password(password, parts);
    }
}

/// It is the replica that checks a client's password, not Redis.
fn add_password(password: &SecretKeySelector, parts: &mut Parts) {
    let file = KeyToPath {
        key: password.key.clone(),
        path: "password".to_owned(),
        mode: None,
    };
    let volume = secret_volume(PASSWORD_VOLUME, &password.name, Some(file));
    let mount = read_only_mount(PASSWORD_VOLUME, PASSWORD_DIRECTORY);
    let flag = format!("--redis-password-file={PASSWORD_DIRECTORY}/password");

    parts.volumes.push(volume);
    parts.replica_mounts.push(mount);
    parts.replica_args.push(flag);
}

fn add_app(app: &App, parts: &mut Parts) {
    let address = format!("127.0.0.1:{}", app.port);
    let mut env = app.env.clone();
    env.retain(|variable| variable.name != APP_ADDRESS_VARIABLE);
    env.insert(0, env_value(APP_ADDRESS_VARIABLE, &address));

    parts.sidecars.push(Container {
        name: "app".to_owned(),
        restart_policy: Some("Always".to_owned()),
        image: Some(app.image.clone()),
        command: Some(app.command.clone()),
        args: Some(app.args.clone()),
        env: Some(env),
        resources: app.resources.clone(),
        security_context: Some(app.security_context.clone().unwrap_or_else(restricted)),
        volume_mounts: Some(vec![mount(APP_TMP_VOLUME, "/tmp")]),
        ..Container::default()
    });
    parts.volumes.push(empty_dir(APP_TMP_VOLUME));
    parts.replica_args.push(format!("--app={address}"));
}
