use baxos_kv::MAX_REQUEST_BYTES;
use baxos_proto::etcd::{AlarmRequest, AlarmType, alarm_request::AlarmAction};

use super::*;

fn alarm(action: AlarmAction, alarm: AlarmType, member_id: u64) -> Write {
    Write::Alarm(AlarmRequest {
        action: action.into(),
        member_id,
        alarm: alarm.into(),
    })
}

fn full() -> Member {
    let mut member = Member {
        quota_bytes: 10_000,
        ..Member::new()
    };
    member.run([put("a", [0; 4000]), put("a", [1; 4000])]);
    assert_eq!(member.try_run(put("a", [2; 4000])), Err(Error::NoSpace));
    assert_eq!(
        member.view().revision(),
        3,
        "a refused write changes nothing"
    );
    member
}

#[test]
fn a_full_store_takes_only_what_does_not_grow_it() {
    let mut member = full();
    for write in [put("small", ""), together([put("small", "")]), grant(1, 10)] {
        assert_eq!(member.try_run(write), Err(Error::NoSpace));
    }
    member.run([together([delete("b", "")]), delete("a", "")]);
    assert_eq!(member.view().alarms(AlarmType::Nospace).alarms.len(), 1);
}

#[test]
fn a_compaction_that_frees_space_lifts_the_alarm() {
    let mut member = full();
    member.run([compact(2)]);
    assert_eq!(member.try_run(put("small", "")), Err(Error::NoSpace));
    member.run([compact(3), put("a", [2; 4000])]);
    assert_eq!(member.view().alarms(AlarmType::None).alarms, []);
}

#[test]
fn a_larger_quota_takes_effect_once_the_alarm_is_disarmed() {
    let mut member = Member::from_image(&full().image()).unwrap();
    assert_eq!(member.try_run(put("a", [2; 4000])), Err(Error::NoSpace));
    member.run([
        alarm(AlarmAction::Deactivate, AlarmType::Nospace, 0),
        put("a", [2; 4000]),
    ]);
}

#[test]
fn a_put_that_keeps_the_value_is_charged_for_it() {
    let mut member = Member {
        quota_bytes: 6000,
        ..Member::new()
    };
    member.run([put("a", [0; 4000])]);
    let touch = PutRequest {
        key: bytes("a"),
        ignore_value: true,
        ..<_>::default()
    };
    assert_eq!(member.try_run(Write::Put(touch)), Err(Error::NoSpace));
}

#[test]
fn alarms_are_limited_and_corruption_stops_writes() {
    let mut member = Member::new();
    member.run((1..=64).map(|id| alarm(AlarmAction::Activate, AlarmType::Corrupt, id)));
    assert_eq!(
        member.try_run(alarm(AlarmAction::Activate, AlarmType::Corrupt, 65)),
        Err(Error::TooManyAlarms)
    );
    assert_eq!(member.try_run(delete("a", "")), Err(Error::Corrupt));
}

#[test]
fn an_oversized_write_never_becomes_a_command() {
    assert!(
        put("a", vec![0; MAX_REQUEST_BYTES - 16])
            .into_command(1)
            .is_ok()
    );
    assert_eq!(
        put("a", vec![0; MAX_REQUEST_BYTES]).into_command(1),
        Err(Error::TooLarge)
    );
}
