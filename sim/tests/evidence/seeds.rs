//! Runs that are made up from a seed.

use baxos_sim::chaos;

#[test]
fn two_thousand_seeds_pass() {
    let tally = chaos::run_all(0..2000, chaos::OnFailure::Stop);
    assert_eq!((tally.passed, &tally.failed[..]), (2000, &[][..]));
    assert!(
        tally.answers > 20 * tally.passed,
        "the clients were hardly served: {tally:?}"
    );
}

#[test]
fn a_seed_runs_the_same_each_time() {
    for seed in 0..10 {
        let fingerprint = |seed| chaos::run(seed).fingerprint();
        assert_eq!(fingerprint(seed), fingerprint(seed));
    }
}
