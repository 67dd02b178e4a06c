use std::{collections::BTreeMap, time::Duration};

use baxos_kv::Pages;
use baxos_proto::import::BeginRequest;
use proptest::{collection::vec, prelude::*};

use super::*;

#[derive(Clone, Debug)]
enum Step {
    Put(u8, u8),
    Delete(u8, u8),
    /// The one way to change a key twice in a revision: beside a delete that has no end.
    PutThenClear(u8, u8),
    ClearThenPut(u8, u8),
    Compact(i64),
    Restart,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        8 => (1..6u8, any::<u8>()).prop_map(|(key, value)| Step::Put(key, value)),
        3 => (1..6u8, 1..7u8).prop_map(|(start, end)| Step::Delete(start, end)),
        1 => (1..6u8, 1..6u8).prop_map(|(key, start)| Step::PutThenClear(key, start)),
        1 => (1..6u8, 1..6u8).prop_map(|(start, key)| Step::ClearThenPut(start, key)),
        2 => (0..6i64).prop_map(Step::Compact),
        1 => Just(Step::Restart),
    ]
}

proptest! {
    /// The model keeps a whole copy of the keys for each revision.
    #[test]
    fn old_revisions_read_as_they_were_until_compacted(steps in vec(step(), 0..60)) {
        let mut member = Member::new();
        let mut steady = Member::new();
        let mut copies = vec![BTreeMap::<u8, u8>::new(); 2];
        let mut compacted = 0;
        for step in steps {
            let revision = copies.len() as i64 - 1;
            let mut keys = copies.last().unwrap().clone();
            let write = match step {
                Step::Put(key, value) => {
                    keys.insert(key, value);
                    put([key], [value])
                }
                Step::Delete(start, end) => {
                    keys.retain(|key, _| !(start..end).contains(key));
                    delete([start], [end])
                }
                Step::PutThenClear(key, start) => {
                    keys.insert(key, 0);
                    keys.retain(|key, _| *key < start);
                    together([put([key], [0]), delete([start], [0])])
                }
                Step::ClearThenPut(start, key) => {
                    keys.retain(|key, _| *key < start);
                    keys.insert(key, 0);
                    together([delete([start], [0]), put([key], [0])])
                }
                Step::Compact(back) if revision - back > compacted => {
                    compacted = revision - back;
                    compact(compacted)
                }
                Step::Compact(_) => continue,
                Step::Restart => {
                    member = Member::from_image(&member.image()).unwrap();
                    continue;
                }
            };
            if matches!(write, Write::Put(_) | Write::Txn(_)) || keys != *copies.last().unwrap() {
                copies.push(keys);
            }
            member.run([write.clone()]);
            steady.run([write]);
        }

        for (revision, copy) in (0..).zip(&copies).skip(1) {
            let pair = |kv: &KeyValue| (kv.key[0], kv.value[0]);
            let read = member.everything_at(revision).map(|kvs| kvs.iter().map(pair).collect());
            let expected = match revision < compacted {
                true => Err(Error::Compacted),
                false => Ok(copy.clone()),
            };
            prop_assert_eq!(read, expected);
            prop_assert_eq!(member.view().hash(revision), steady.view().hash(revision));
        }
        prop_assert_eq!(member.everything_at(copies.len() as i64), Err(Error::FutureRevision));
        prop_assert_eq!(member.view().bytes(), steady.view().bytes());
        prop_assert_eq!(member.image(), steady.image());
    }
}

#[test]
fn a_fixed_key_set_stays_the_same_size_under_compaction() {
    let mut member = Member::new();
    let mut sizes = Vec::new();
    for round in 0..100 {
        member.time_ms += 1000;
        member.run((0..1000).map(|key| put(format!("key{:03}", key % 100), [7; 64])));
        member.run([
            put(format!("passing{round:03}"), ""),
            delete(format!("passing{round:03}"), ""),
        ]);
        member.run([compact(member.view().revision() - 500)]);
        sizes.push((member.view().bytes(), member.image().len()));
    }
    assert_eq!(sizes[9], sizes[99]);
}

#[test]
fn a_store_is_loaded_only_once_a_restore_has_worked() {
    let mut store = Store::default();
    assert!(store.restore(Some(&mut &b"damaged"[..]), 0).is_err() && !store.reader().is_loaded());
    assert!(store.restore(None, 0).is_ok() && store.reader().is_loaded());
}

#[test]
fn a_view_keeps_what_it_showed() {
    let mut member = Member::new();
    member.run([put("a", "1")]);
    let view = member.view();
    member.run([put("a", "2"), delete("a", ""), compact(4)]);
    assert_eq!(view.range(&everything()).unwrap().kvs[0].value, "1");
}

#[test]
fn the_store_keeps_no_command_alive() {
    let mut member = Member::new();
    let command = put("a key too long to be held inline", "value")
        .into_command(u64::MAX)
        .unwrap();
    member
        .store
        .apply(&[member.command(command.clone())])
        .unwrap();
    assert_eq!(member.keys().len(), 1);
    assert!(command.is_unique());
}

#[test]
fn the_hash_covers_the_history_up_to_its_revision() {
    let mut one = Member::new();
    let mut other = Member::new();
    one.run([put("a", "same"), put("a", "one"), put("a", "same again")]);
    other.run([put("a", "same"), put("a", "other"), put("a", "same again")]);
    let hashes = |revision| [&one, &other].map(|member| member.view().hash(revision).unwrap().hash);
    assert_eq!(hashes(2)[0], hashes(2)[1]);
    assert_ne!(hashes(4)[0], hashes(4)[1]);
}

#[test]
fn the_revision_at_a_past_time_survives_a_restart() {
    let mut member = Member::new();
    for time_ms in [5_000, 5_900, 7_000, 9_500] {
        member.time_ms = time_ms;
        member.run([put("a", "")]);
    }
    let view = Member::from_image(&member.image()).unwrap().view();
    assert_eq!(
        [0, 5_999, 6_000, 8_000, 9_999, 10_000].map(|time_ms| view.revision_at(time_ms)),
        [1, 1, 3, 4, 4, 5]
    );
}

#[test]
fn pages_stay_at_their_revision_while_the_store_moves_on() {
    let mut member = Member::new();
    member.run((1..=5).map(|key| put([key], vec![key; 600_000])));
    let request = RangeRequest {
        limit: 4,
        ..everything()
    };
    let mut pages = Pages::new(&member.view(), request).unwrap();
    let first = pages.next(&member.view()).unwrap();
    member.run([delete([0], [0])]);
    let last = pages.next(&member.view()).unwrap();

    assert_eq!((first.header, first.kvs.len()), (None, 2));
    assert_eq!(
        last.kvs.iter().map(|kv| kv.key[0]).collect::<Vec<_>>(),
        [3, 4]
    );
    assert_eq!(
        (last.header.unwrap().revision, last.more, last.count),
        (6, true, 5)
    );
}

#[test]
fn a_restored_backup_is_ahead_of_the_lost_cluster_and_has_no_history() {
    let mut member = Member::new();
    member.run([put("a", "1"), put("a", "2")]);
    member
        .store
        .restored_from_backup(Duration::from_secs(60))
        .unwrap();

    assert_eq!(member.view().revision(), 3 + 1_000_000_000 + 60_000_000);
    assert_eq!(member.everything_at(3), Err(Error::Compacted));
    let restarted = Member::from_image(&member.image()).unwrap();
    assert_eq!(restarted.everything_at(0).unwrap()[0].value, "2");
    assert!(member.store.restored_from_backup(Duration::MAX).is_err());
}

#[test]
fn an_import_begins_only_on_an_empty_store() {
    let begin = |source_revision| Write::BeginImport(BeginRequest { source_revision });
    let mut member = Member::new();
    assert_eq!(
        member.try_run(begin(i64::MAX)),
        Err(Error::RevisionTooLarge)
    );
    member.run([begin(5_000_000_000), put("a", "")]);
    assert!(member.view().compacted() > 5_000_000_000);
    assert_eq!(member.try_run(begin(1)), Err(Error::NotEmpty));
}

#[test]
fn a_transaction_that_reads_over_a_million_keys_gets_an_error_and_its_writes_stand() {
    let mut member = Member::new();
    member.run((0..8000u16).map(|key| put(key.to_be_bytes(), "")));
    let read = RequestOp {
        request: Some(Request::RequestRange(everything())),
    };
    let mut txn = TxnRequest {
        success: vec![read; 127],
        ..<_>::default()
    };
    assert_eq!(
        member.view().read_txn(&txn).err(),
        Some(Error::ResponseTooLarge)
    );

    let last = PutRequest {
        key: bytes("last"),
        ..<_>::default()
    };
    txn.success.push(RequestOp {
        request: Some(Request::RequestPut(last)),
    });
    assert_eq!(
        member.try_run(Write::Txn(txn)),
        Err(Error::ResponseTooLarge)
    );
    assert_eq!(member.keys().last().unwrap(), "last");
}
