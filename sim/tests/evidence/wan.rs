//! Pacing on five AWS regions, with syncs of 1 ms. Simulated time has no noise, so latencies can be
//! asserted. They leave out processor time and most of TCP. `--nocapture` prints them.

use std::time::Duration;

use baxos_consensus::{Change, Mode};
use baxos_sim::{Call, Cluster, Crash, FOREVER, Latencies, Load, Network, Setup, ms, secs};

const REGIONS: usize = 5;
const ROUND_TRIPS: &str = include_str!("../../../crds/data/aws-rtt.csv");

fn wan(mode: Mode, seed: u64) -> Setup {
    let cell = |from, to| {
        // The first row and the first column hold the names.
        let row = ROUND_TRIPS.lines().nth(from % REGIONS + 1)?;
        row.split(',').nth(to % REGIONS + 1)?.parse().ok()
    };
    let mut network = Network::new(|from, to| ms(cell(from, to).expect("the table is square")) / 2);
    network.jitter = ms(1) / 2;
    // Latencies are measured to their end, however long a member starves.
    Setup {
        mode,
        seed,
        network,
        request_timeout: secs(3600),
        ..Setup::of(REGIONS)
    }
}

fn load(read_share: f64) -> Load {
    Load {
        read_share,
        ..Load::writes(0..REGIONS, 200.0)
    }
}

/// A cluster that has been under load for a while.
fn warm(setup: Setup) -> Cluster {
    let mut cluster = Cluster::serving(setup);
    cluster.run_under(&Load::writes(0..REGIONS, 20.0), secs(3));
    cluster
}

/// A cluster whose proposer is where the test wants it: for a moment, nobody else reaches a
/// majority.
fn won_by(winner: usize, mode: Mode) -> Cluster {
    let mut cluster = Cluster::found(wan(mode, 1));
    cluster.run_until(secs(5), "all have joined", |cluster| {
        cluster.hosts.iter().all(|host| host.node().is_some())
    });
    let others = || (0..REGIONS).filter(|&host| host != winner);
    for one in others() {
        for other in others() {
            cluster.cut(one, other, FOREVER);
        }
    }
    cluster.must(|cluster| cluster.put(winner, "first"));
    assert_eq!(cluster.proposer(), Some(winner));
    cluster.heal();
    cluster
}

fn measure(cluster: &mut Cluster, load: &Load, duration: Duration) -> Latencies {
    let calls = cluster.run_under(load, duration);
    cluster.run_under(load, ms(500));
    Latencies::of(&cluster.calls()[calls])
}

#[derive(Clone, Copy, Debug)]
enum Attack {
    Egress,
    Ingress,
    /// The egress of the proposer, and of its nearest neighbour.
    Two,
}

/// One period of an attack.
struct Pulse {
    began_at: Duration,
    victims: Vec<usize>,
}

/// Delays the proposer for 4 s of every 5 under a lighter load, which is cheaper to simulate, and
/// measures the calls that were made at other members.
fn attacked(mode: Mode, seed: u64, attack: Attack, delay: Duration) -> Latencies {
    let load = Load::writes(0..REGIONS, 40.0);
    let mut cluster = warm(wan(mode, seed));
    let mut pulses = Vec::new();
    for _ in 0..4 {
        let mut victims = vec![cluster.proposer().expect("a loaded cluster has a proposer")];
        if let Attack::Two = attack {
            let others = (0..REGIONS).filter(|&host| host != victims[0]);
            let nearest = others.min_by_key(|&host| cluster.network.link(victims[0], host).latency);
            victims.extend(nearest);
        }
        for &victim in &victims {
            match attack {
                Attack::Ingress => cluster.delay_ingress(victim, delay, secs(4)),
                Attack::Egress | Attack::Two => cluster.delay_egress(victim, delay, secs(4)),
            }
        }
        pulses.push(Pulse {
            began_at: cluster.now(),
            victims,
        });
        cluster.run_under(&load, secs(5));
    }

    let count = cluster.calls().len();
    cluster.run_under(&load, secs(1));

    // A victim's own calls are those that were under way at any time before the next pulse.
    let is_victims = |call: &Call| {
        let during = |began: Duration| call.ended_at > began && call.began_at < began + secs(5);
        pulses
            .iter()
            .any(|pulse| pulse.victims.contains(&call.host) && during(pulse.began_at))
    };
    let calls = cluster.calls()[..count]
        .iter()
        .filter(|call| call.began_at >= pulses[0].began_at && !is_victims(call));
    let latencies = Latencies::of(calls);
    println!("{mode:?}, seed {seed}, {attack:?} {delay:?}: {latencies}");
    latencies
}

#[test]
fn puts_take_150_ms_at_most_wherever_the_first_winner_was() {
    for winner in 0..REGIONS {
        let mut cluster = won_by(winner, Mode::Cooperative);
        cluster.run_under(&Load::writes(0..REGIONS, 20.0), secs(3));
        let puts = measure(&mut cluster, &load(0.0), secs(2));
        println!(
            "Cooperative, first won by {winner}, then by {:?}: {puts}",
            cluster.proposer()
        );
        assert!(puts.mean() <= ms(150), "{puts}");
    }
}

#[test]
fn gets_take_140_ms_at_most() {
    for read_share in [1.0, 0.5] {
        let mut cluster = warm(wan(Mode::Cooperative, 1));
        let calls = cluster.run_under(&load(read_share), secs(3));
        cluster.run_for(secs(1));
        let gets = Latencies::of(cluster.calls()[calls].iter().filter(|call| call.is_read()));
        println!("Cooperative, gets that are {read_share} of the calls: {gets}");
        assert!(gets.mean() <= ms(140), "{gets}");
    }
}

#[test]
fn a_delay_of_4_s_that_follows_the_proposer_leaves_99_percent_within_1_s() {
    let quiet = measure(&mut warm(wan(Mode::Cooperative, 1)), &load(0.0), secs(3));
    let runs = [1, 2, 3].map(|seed| attacked(Mode::Cooperative, seed, Attack::Egress, secs(4)));
    for puts in runs {
        assert!(puts.share_within(secs(1)) >= 0.99, "{puts}");
        // While us-west-1 is the victim, half of the others are 200 ms from any majority. So the
        // median is either side of that step, by chance: 1.2 or 1.46 times the quiet one.
        assert!(
            puts.percentile(50) <= quiet.percentile(50).mul_f64(1.5),
            "{puts} against {quiet}"
        );
    }
}

#[test]
fn no_smaller_delay_takes_the_p99_past_850_ms() {
    // 500 ms is the worst delay. Over twelve seeds, its p99 lies between 570 and 840 ms.
    let cases = [
        (1, 10),
        (1, 50),
        (1, 150),
        (1, 300),
        (1, 500),
        (2, 500),
        (3, 500),
        (1, 1000),
    ];
    let runs =
        cases.map(|(seed, delay)| attacked(Mode::Cooperative, seed, Attack::Egress, ms(delay)));
    for puts in runs.iter() {
        assert!(puts.percentile(99) < ms(850), "{puts}");
    }
}

#[test]
fn delayed_ingress_or_two_victims_leave_99_percent_within_1_s() {
    let cases = [Attack::Ingress, Attack::Two]
        .map(|attack| [150, 500, 4000].map(|delay| (attack, ms(delay))));
    let runs = cases
        .map(|cases| cases.map(|(attack, delay)| attacked(Mode::Cooperative, 1, attack, delay)));
    for puts in runs.iter().flatten() {
        assert!(puts.share_within(secs(1)) >= 0.99, "{puts}");
    }
}

#[test]
fn after_a_spike_on_every_link_the_proposer_does_not_carry_a_leaders_load() {
    let mut cluster = warm(wan(Mode::Cooperative, 1));
    for host in 0..REGIONS {
        cluster.delay_egress(host, ms(300), ms(300));
    }
    cluster.run_under(&load(0.0), secs(2));

    let links = || (0..REGIONS).flat_map(|from| (0..REGIONS).map(move |to| (from, to)));
    for (from, to) in links() {
        cluster.network.link(from, to).sent_bytes = 0;
    }
    let heavy = Load {
        value_bytes: 5000,
        ..load(0.0)
    };
    cluster.run_under(&heavy, secs(3));
    let mut carried = [0; REGIONS];
    for (from, to) in links() {
        for end in [from, to] {
            carried[end] += cluster.network.link(from, to).sent_bytes;
        }
    }
    let mean = carried.iter().sum::<u64>() / REGIONS as u64;
    assert!(
        carried.iter().all(|&bytes| bytes < mean * 12 / 10),
        "{carried:?}"
    );
}

#[test]
fn when_the_proposer_dies_no_call_elsewhere_fails_or_takes_over_1_s() {
    for seed in 1..=4 {
        let mut cluster = warm(wan(Mode::Cooperative, seed));
        let victim = cluster.proposer().unwrap();
        let first = cluster.run_under(&load(0.5), ms(500)).start;
        cluster.crash(victim, Crash::Kill, FOREVER);
        let end = cluster.run_under(&load(0.5), secs(2)).end;
        cluster.run_for(secs(1));
        let calls = Latencies::of(
            cluster.calls()[first..end]
                .iter()
                .filter(|call| call.host != victim),
        );
        println!("Cooperative, seed {seed}, the proposer dies: {calls}");
        assert!(calls.max() <= secs(1), "{calls}");
    }
}

#[test]
fn an_idle_or_steadily_loaded_cluster_keeps_its_proposer() {
    let near = |mode| Setup {
        mode,
        ..Setup::of(3)
    };
    let far = |mode| wan(mode, 1);
    for setup in [
        near(Mode::Cooperative),
        near(Mode::MultiPaxos),
        far(Mode::Cooperative),
        far(Mode::MultiPaxos),
    ] {
        let members = setup.members;
        let mut cluster = Cluster::found(Setup {
            lag: ms(2),
            ..setup
        });
        cluster.run_for(secs(5));
        let proposer = cluster
            .proposer()
            .expect("a cluster has a proposer before its first call");

        for second in 0..30 {
            let per_second = if second < 20 { 0.1 } else { 20.0 };
            cluster.run_under(&Load::mixed(0..members, per_second), secs(1));
            assert_eq!(cluster.proposer(), Some(proposer));
        }
    }
}

/// With its leader at the best site and at the worst, forwarding and one round trip take 166 and
/// 285 ms.
#[test]
fn the_baseline_is_as_quick_as_a_leader_can_be_and_stalls_as_one_does() {
    let mut means: Vec<_> = (0..REGIONS)
        .map(|leader| {
            let mut cluster = won_by(leader, Mode::MultiPaxos);
            cluster.run_under(&load(0.0), secs(1));
            let puts = measure(&mut cluster, &load(0.0), secs(2));
            println!("MultiPaxos, led by {leader}: {puts}");
            assert_eq!(cluster.proposer(), Some(leader));
            puts.mean()
        })
        .collect();
    means.sort_unstable();
    assert!(
        means[0] < ms(166 + 12) && means[REGIONS - 1] < ms(285 + 12),
        "{means:?}"
    );
    assert!(attacked(Mode::MultiPaxos, 1, Attack::Egress, secs(4)).share_within(secs(1)) < 0.3);
}

#[test]
fn with_own_batches_only_a_member_takes_one_round_trip_alone_and_backs_off_in_company() {
    let mut cluster = Cluster::serving(wan(Mode::PaperOwnBatchesOnly, 1));
    cluster.must(|cluster| cluster.put(0, "prepares"));
    let call = cluster.put(0, "rides on the last");
    cluster.outcome(call);
    // The third nearest region is 70 ms from the first.
    assert!(Latencies::of([&cluster.calls()[call]]).max() < ms(75));

    let calls = cluster.run_under(&load(0.0), secs(10));
    cluster.converge();
    println!(
        "Own batches only: {}",
        Latencies::of(&cluster.calls()[calls])
    );
    let counters = cluster
        .hosts
        .iter()
        .map(|host| host.node().unwrap().core().counters());
    let backed_off = counters.filter(|it| it.collisions > 0 && !it.backoff_time.is_zero());
    assert!(backed_off.count() >= 3);
}

/// A batch goes to the winner, waits half a choice for the next on average, is decided, and is
/// learned. So the median depends on where the winner is: near 190 ms in us-east-1, and near 265 ms
/// in us-west-1. A winner that is farther from a quorum soon loses to one of those.
#[test]
fn in_the_papers_design_the_winner_orders_for_all_and_the_others_back_off() {
    let mut medians = Vec::new();
    for winner in 0..REGIONS {
        let mut cluster = won_by(winner, Mode::Paper);
        cluster.run_under(&Load::writes([winner], 40.0), secs(1));
        cluster.run_under(&Load::writes(0..REGIONS, 40.0), secs(3));
        let calls = cluster.run_under(&Load::writes(0..REGIONS, 40.0), secs(5));
        cluster.run_for(secs(1));

        let puts = Latencies::of(&cluster.calls()[calls]);
        println!("Paper, won by {:?}: {puts}", cluster.proposer());
        assert!(puts.max() < secs(1), "{puts}");
        medians.push(puts.percentile(50));

        let counters = cluster
            .hosts
            .iter()
            .map(|host| host.node().unwrap().core().counters());
        assert!(counters.filter(|it| it.collisions > 0).count() >= REGIONS - 1);
    }
    assert!(medians[0] <= ms(230), "{medians:?}");
    assert!(
        medians.iter().all(|&median| median <= ms(300)),
        "{medians:?}"
    );
}

#[test]
fn in_the_papers_design_a_winner_that_dies_after_a_long_run_is_soon_replaced() {
    let load = Load::writes(0..REGIONS, 20.0);
    for seed in 1..=4 {
        let mut cluster = warm(wan(Mode::Paper, seed));
        cluster.run_under(&load, secs(60));
        for host in &cluster.hosts {
            let level = host.node().unwrap().core().counters().backoff_level;
            assert!(
                level <= 2,
                "beside a working winner, `l` has risen to {level}"
            );
        }

        let victim = cluster.proposer().unwrap();
        cluster.crash(victim, Crash::Kill, FOREVER);
        let calls = cluster.run_under(&load, secs(5));
        cluster.run_for(secs(3));

        let elsewhere = cluster.calls()[calls]
            .iter()
            .filter(|call| call.host != victim);
        let puts = Latencies::of(elsewhere);
        println!("Paper, seed {seed}, the winner dies: {puts}");
        assert!(puts.max() <= secs(3), "{puts}");
    }
}

#[test]
fn in_the_papers_design_a_busy_winner_orders_the_batches_that_it_missed() {
    let load = Load::writes(0..REGIONS, 40.0);
    for cut_for in [ms(200), FOREVER] {
        let mut cluster = warm(wan(Mode::Paper, 1));
        let winner = cluster.proposer().unwrap();
        let origin = (winner + 1) % REGIONS;
        cluster.cut(winner, origin, cut_for);
        let calls = cluster.run_under(&load, secs(3));
        cluster.run_under(&load, secs(3));

        let at_origin = cluster.calls()[calls]
            .iter()
            .filter(|call| call.host == origin);
        let puts = Latencies::of(at_origin);
        println!("Paper, cut from the winner for {cut_for:?}: {puts}");
        assert!(puts.max() <= secs(3), "{puts}");
    }
}

#[test]
fn in_the_papers_design_a_stuck_winner_does_not_hold_up_a_quorum() {
    let mut cluster = warm(wan(Mode::Paper, 1));
    let winner = cluster.proposer().unwrap();
    let [near, cut_off, dead] = [1, 2, 3].map(|step| (winner + step) % REGIONS);
    // Two members still vote for its proposals, which is one too few.
    cluster.crash(dead, Crash::Kill, FOREVER);
    cluster.cut(winner, cut_off, FOREVER);
    cluster.hosts[winner].disk_hangs_until = FOREVER;

    let load = Load::writes([near], 20.0);
    let calls = cluster.run_under(&load, secs(2));
    cluster.run_under(&load, secs(10));
    assert!(cluster.calls()[calls].iter().all(Call::is_done));
}

#[test]
fn in_the_papers_design_load_does_not_starve_a_membership_change() {
    let mut cluster = warm(wan(Mode::Paper, 1));
    let winner = cluster.proposer().unwrap();
    let asker = (winner + 1) % REGIONS;
    let leaver = cluster.describe((winner + 2) % REGIONS).id;

    let call = cluster.change(asker, Change::Remove(leaver));
    let load = Load::writes([winner, asker], 40.0);
    cluster.run_under(&load, secs(2));
    assert!(cluster.calls()[call].is_done());

    // It governs a window later, and each of those choices takes a round trip to a quorum.
    cluster.run_under(&load, secs(30));
    let schedule = cluster.hosts[asker]
        .node()
        .unwrap()
        .core()
        .synod()
        .schedule();
    assert!(!schedule.current().is_voter(leaver));
}
