use std::{collections::BTreeSet, time::Duration};

use super::*;

fn attack(yaml: &str) -> Attack {
    serde_saphyr::from_str(&format!("{{{yaml}}}")).unwrap()
}

/// `a` to `e`, in the regions `west`, `west`, `east`, `east` and `south`.
fn replicas() -> Vec<Candidate> {
    let replica = |(name, region): (&str, &str)| Candidate {
        name: name.to_owned(),
        region: region.to_owned(),
        labels: [("side".to_owned(), region.to_owned())].into(),
    };
    [
        ("c", "east"),
        ("a", "west"),
        ("b", "west"),
        ("d", "east"),
        ("e", "south"),
    ]
    .map(replica)
    .into()
}

fn names(letters: &str) -> Vec<String> {
    letters.chars().map(String::from).collect()
}

fn chosen(target: &str, proposer: Option<&str>, index: u32) -> String {
    attack(&format!("target: {target}"))
        .target
        .choose(&replicas(), proposer, index)
        .concat()
}

fn links(fault: &str, victims: &str) -> String {
    let mut links = attack(&format!("target: {{}}, {fault}")).links(&names(victims), &replicas());
    links.sort();
    links
        .iter()
        .map(|link| format!("{}{}", link.from, link.to))
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn each_kind_of_target_picks_its_victims() {
    assert_eq!(chosen("{pods: [d, stranger]}", None, 0), "d");
    assert_eq!(chosen("{regions: [west]}", None, 0), "ab");
    assert_eq!(
        chosen("{selector: {matchLabels: {side: east}}}", None, 0),
        "cd"
    );
    assert_eq!(chosen("{proposer: {}}", Some("c"), 0), "c");
    assert_eq!(chosen("{proposer: {count: 2}}", Some("e"), 0), "ae");
    assert_eq!(chosen("{proposer: {}}", None, 0), "");
    assert_eq!(chosen("{regions: [north]}", None, 0), "");
}

#[test]
fn a_random_minority_depends_on_the_seed_and_the_pulse_alone() {
    let draws = |seed: u32| {
        (0..40)
            .map(|i| chosen(&format!("{{random: {{seed: {seed}}}}}"), None, i))
            .collect::<Vec<_>>()
    };
    assert_eq!(draws(7), draws(7));
    assert_ne!(draws(7), draws(8));
    assert!(draws(7).iter().all(|victims| victims.len() == 2));
    assert_eq!(draws(7).concat().chars().collect::<BTreeSet<_>>().len(), 5);
}

#[test]
fn a_stale_view_of_the_proposer_is_outvoted() {
    assert_eq!(agreed_proposer([9, 4, 4, 0, 0, 0]), Some(4));
    assert_eq!(agreed_proposer([0, 0]), None);
}

#[test]
fn the_guard_counts_replicas_that_are_impaired_already() {
    assert!(guard_majority(5, &names("ab"), &names("b")).is_ok());
    assert!(guard_majority(4, &names("ab"), &[]).is_err());
    let refusal = guard_majority(5, &names("ab"), &names("cc")).unwrap_err();
    assert!(
        refusal.contains("with c already down") && refusal.contains("leaves 2 of 5"),
        "{refusal}"
    );
}

#[test]
fn pulses_repeat_and_the_last_is_cut_short() {
    let spans = |attack: &Attack| {
        attack
            .windows()
            .map(|w| (w.index, w.from.as_secs(), w.until.as_secs()))
            .collect::<Vec<_>>()
    };
    let pulsed = attack("target: {}, pulse: {active: 4s, idle: 1s}, duration: 12s");
    assert_eq!(spans(&pulsed), [(0, 0, 4), (1, 5, 9), (2, 10, 12)]);
    assert_eq!(
        pulsed.window_at(Duration::from_millis(4500)).unwrap().index,
        1
    );
    assert_eq!(pulsed.window_at(Duration::from_secs(12)), None);
    assert_eq!(spans(&attack("target: {}")), [(0, 0, 30)]);
    assert_eq!(
        spans(&attack(
            "target: {}, pulse: {active: 2s, idle: 0s}, duration: 4s"
        )),
        [(0, 0, 2), (1, 2, 4)]
    );
}

#[test]
fn direction_and_sides_decide_the_links() {
    assert_eq!(links("delay: {latency: 1s}", "a"), "ab ac ad ae");
    assert_eq!(
        links("loss: {percent: 5, direction: Ingress}", "a"),
        "ba ca da ea"
    );
    assert_eq!(
        links("partition: {}", "ab"),
        "ac ad ae bc bd be ca cb da db ea eb"
    );
    assert_eq!(links("partition: {pods: [c]}", "a"), "ac ca");
    assert_eq!(
        links("partition: {regions: [east], direction: Egress}", "a"),
        "ac ad"
    );
    assert_eq!(links("crash: {}", "e"), "ae be ce de ea eb ec ed");
}

#[test]
fn delays_add_and_losses_compound() {
    let ms = Duration::from_millis;
    let half = Effect {
        latency: ms(100),
        jitter: ms(10),
        loss: 0.5,
    };
    let sum: Effect = [half, half, Effect::delay(ms(35))].into_iter().sum();
    assert_eq!(
        sum,
        Effect {
            latency: ms(235),
            jitter: ms(20),
            loss: 0.75
        }
    );
    assert_eq!((sum.delay_for(0.0), sum.delay_for(1.0)), (ms(215), ms(255)));
}

#[test]
fn a_wrong_field_is_named() {
    for (yaml, complaint) in [
        ("target: {}, crash: {}", "exactly one of pods"),
        ("target: {proposer: {}}", "exactly one of delay"),
        ("target: {random: {count: 0}}, crash: {}", "count is 0"),
        (
            "target: {proposer: {}}, delay: {latency: 1s, jitter: 2s}",
            "delay.jitter is 2s",
        ),
        (
            "target: {proposer: {}}, loss: {percent: 0}",
            "loss.percent is 0",
        ),
        (
            "target: {proposer: {}}, crash: {}, duration: 25h",
            "duration is 25h",
        ),
        (
            "target: {proposer: {}}, crash: {}, pulse: {active: 0s, idle: 0s}",
            "pulse.active is 0s",
        ),
        (
            "target: {selector: {matchExpressions: [{key: a, operator: Near}]}}, crash: {}",
            "target.selector",
        ),
    ] {
        let error = attack(yaml).validate().unwrap_err();
        assert!(error.contains(complaint), "{yaml}: {error}");
    }
}
