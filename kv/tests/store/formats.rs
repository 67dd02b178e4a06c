use baxos_kv::{Announce, Expire};
use baxos_proto::{
    etcd::{AlarmRequest, LeaseKeepAliveRequest, LeaseRevokeRequest},
    import::BeginRequest,
};
use proptest::{collection::vec, prelude::*, sample::Index};

use super::*;

/// Made from [`every_kind_of_write`] by the first release, and never to be made again: the log, as
/// a four-byte length before each command, and the image after it.
const LOG_OF_FORMAT_1: &[u8] = include_bytes!("../format-1/log");
const IMAGE_OF_FORMAT_1: &[u8] = include_bytes!("../format-1/image");

fn every_kind_of_write() -> Vec<Write> {
    vec![
        Write::BeginImport(BeginRequest {
            source_revision: 40,
        }),
        Write::Announce(Announce {
            member_id: 9,
            client_url: "http://127.0.0.1:2379".into(),
            members: vec![9],
        }),
        put("survivor", "old"),
        put("a key too long to be held inline", "1"),
        grant(5, 600),
        grant(6, 600),
        grant(7, 2),
        together([
            put_leased("kept", 5),
            put_leased("revoked", 6),
            put_leased("expired", 7),
        ]),
        compact(1_000_000_043),
        put("survivor", "new"),
        delete("a", "b"),
        Write::Revoke(LeaseRevokeRequest { id: 6 }),
        Write::Renew(LeaseKeepAliveRequest { id: 5 }),
        Write::Expire(Expire {}),
        Write::Alarm(AlarmRequest {
            action: 1,
            member_id: 9,
            alarm: 1,
        }),
    ]
}

fn stored_commands() -> Vec<&'static [u8]> {
    let mut log = LOG_OF_FORMAT_1;
    let mut commands = Vec::new();
    while let Some((length, rest)) = log.split_first_chunk() {
        let (command, after) = rest.split_at(u32::from_le_bytes(*length) as usize);
        commands.push(command);
        log = after;
    }
    commands
}

#[test]
fn commands_are_still_written_in_format_1() {
    let commands = every_kind_of_write()
        .into_iter()
        .map(|write| write.into_command(1 << 20).unwrap());
    assert_eq!(commands.collect::<Vec<_>>(), stored_commands());
}

#[test]
fn a_log_of_format_1_replays_to_the_same_state() {
    let mut member = Member::new();
    for command in stored_commands() {
        member.time_ms += 700;
        let replies = member
            .store
            .apply(&[member.command(bytes(command))])
            .unwrap();
        assert_eq!(decode_reply(replies[0].clone()), Ok(()));
    }
    assert_eq!(
        member.image(),
        Member::from_image(IMAGE_OF_FORMAT_1).unwrap().image()
    );
}

#[test]
fn an_image_of_format_1_opens() {
    let member = Member::from_image(IMAGE_OF_FORMAT_1).unwrap();
    assert_eq!(member.keys(), ["kept", "survivor"]);
    let at_compaction = member.everything_at(1_000_000_043).unwrap();
    assert_eq!(at_compaction.last().unwrap().value, "old");
    assert_eq!(member.view().client_url(9), Some("http://127.0.0.1:2379"));
    assert_eq!(member.view().leases().leases.len(), 1);
}

#[test]
fn newer_formats_are_refused_by_name() {
    let mut member = Member::new();
    let error = member
        .store
        .apply(&[member.command(bytes([2, 0]))])
        .unwrap_err();
    assert!(error.to_string().contains("format 2"), "{error}");

    let mut image = member.image();
    image[8] = 2;
    assert!(Member::from_image(&image).is_err_and(|error| error.contains("format 2")));
}

#[test]
fn every_truncation_of_an_image_is_refused() {
    for length in 0..IMAGE_OF_FORMAT_1.len() {
        assert!(
            Member::from_image(&IMAGE_OF_FORMAT_1[..length]).is_err(),
            "{length} bytes were taken"
        );
    }
}

fn damage() -> impl Strategy<Value = Vec<(Index, u8)>> {
    vec((any::<Index>(), 1..=u8::MAX), 1..4)
}

fn damaged(original: &[u8], damage: &[(Index, u8)]) -> Vec<u8> {
    let mut copy = original.to_vec();
    damage
        .iter()
        .for_each(|(at, flip)| *at.get_mut(&mut copy) ^= flip);
    copy
}

/// Whatever got in, the store must go on working.
fn exercise(mut member: Member) {
    member.everything_at(member.view().compacted()).unwrap();
    member.time_ms = u64::MAX;
    for write in [
        put("survivor", ""),
        Write::Expire(Expire {}),
        delete([0], [0]),
        compact(member.view().revision()),
    ] {
        let _refused_or_not = member.try_run(write);
    }
    member.view().hash(0).unwrap();
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(2048))]

    #[test]
    fn a_damaged_image_is_refused(damage in damage()) {
        let image = damaged(IMAGE_OF_FORMAT_1, &damage);
        prop_assert!(image == IMAGE_OF_FORMAT_1 || Member::from_image(&image).is_err());
    }

    #[test]
    fn damage_under_a_good_checksum_never_panics(damage in damage()) {
        let mut image = damaged(&IMAGE_OF_FORMAT_1[..IMAGE_OF_FORMAT_1.len() - 8], &damage);
        image.extend(u64::from(crc32fast::hash(&image)).to_le_bytes());
        if let Ok(member) = Member::from_image(&image) {
            exercise(member);
        }
    }

    #[test]
    fn damaged_commands_leave_a_store_that_works(which in any::<Index>(), damage in damage(), noise in vec(any::<u8>(), 0..40)) {
        let mut commands: Vec<_> = stored_commands().into_iter().map(<[u8]>::to_vec).collect();
        let command = which.get_mut(&mut commands);
        *command = damaged(command, &damage);
        commands.push([&[1], &noise[..]].concat());

        let mut member = Member::new();
        for command in commands {
            let is_newer = command[0] > 1;
            prop_assert_eq!(member.store.apply(&[member.command(command.into())]).is_err(), is_newer);
        }
        member.store.query(&[noise.into()], Time::at(0)).unwrap();
        exercise(Member::from_image(&member.image()).unwrap());
    }
}
