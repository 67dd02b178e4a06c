use baxos_kv::Expire;
use baxos_proto::etcd::{LeaseKeepAliveRequest, LeaseKeepAliveResponse, LeaseTimeToLiveRequest};

use super::*;

const EXPIRE: Write = Write::Expire(Expire {});

fn renew(member: &mut Member, id: i64) -> i64 {
    member
        .ask::<LeaseKeepAliveResponse>(Write::Renew(LeaseKeepAliveRequest { id }))
        .unwrap()
        .ttl
}

#[test]
fn a_lease_takes_its_keys_with_it_and_not_a_moment_early() {
    let mut member = Member::new();
    member.run([
        grant(7, 10),
        put_leased("a", 7),
        put_leased("b", 7),
        put_leased("freed", 7),
        put("freed", ""),
    ]);
    member.time_ms += 10_000 + Time::at(0).tolerance_ms;
    assert!(!member.view().has_overdue_lease(Time::at(member.time_ms)));
    member.run([EXPIRE]);
    assert_eq!(member.keys(), ["a", "b", "freed"]);

    member.time_ms += 1;
    assert!(member.view().has_overdue_lease(Time::at(member.time_ms)));
    member.run([EXPIRE]);
    assert_eq!(member.keys(), ["freed"]);
    assert_eq!(member.view().revision(), 6, "both keys go in one revision");
    assert_eq!(renew(&mut member, 7), 0);
}

#[test]
fn an_expiry_that_a_renewal_overtook_does_nothing() {
    let mut member = Member::new();
    member.run([grant(7, 10), put_leased("a", 7)]);
    member.time_ms += 60_000;
    assert!(member.view().has_overdue_lease(Time::at(member.time_ms)));
    assert_eq!(renew(&mut member, 7), 10);
    member.run([EXPIRE]);
    assert_eq!(member.keys(), ["a"]);
}

#[test]
fn restarts_neither_extend_a_lease_nor_detach_its_keys() {
    let mut member = Member::new();
    member.run([grant(-7, 10), put_leased("a", -7)]);
    let granted_ms = member.time_ms;
    for (elapsed_ms, ttl, keys) in [(4_000, 6, 1), (8_000, 2, 1), (12_000, -1, 0)] {
        member = Member::from_image(&member.image()).unwrap();
        member.time_ms = granted_ms + elapsed_ms;
        member.run([EXPIRE]);
        let lease = member.view().time_to_live(
            &LeaseTimeToLiveRequest { id: -7, keys: true },
            Time::at(member.time_ms),
        );
        assert_eq!(
            (lease.ttl, lease.keys.len(), member.keys().len()),
            (ttl, keys, keys)
        );
    }
}

#[test]
fn many_leases_end_over_several_commands() {
    let mut member = Member::new();
    member.run((1..=1500).flat_map(|id| [grant(id, 2), put_leased(&id.to_string(), id)]));
    member.time_ms += 3000;
    member.run([EXPIRE]);
    assert_eq!((member.keys().len(), member.view().revision()), (500, 2501));
    member.run([EXPIRE]);
    assert!(member.keys().is_empty() && member.view().leases().leases.is_empty());
}
