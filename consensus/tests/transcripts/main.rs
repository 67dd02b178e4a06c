//! Scenarios that send_decisions the protocol. In each `.txt` file here, a line that begins with
//! `>` is a step, one that begins with `#` explains it, and the indented lines are what real
//! [`baxos_consensus::Synod`]s then do. The test plays the steps and compares. After a change that
//! is meant, `BAXOS_REGENERATE=1` writes the files anew; review the difference.
//!
//! | Step | Effect |
//! |---|---|
//! | `start a b c` | Founds a cluster with a window of two choices |
//! | `a seals x`, `a removes b` | Sends all a batch of one command or membership change |
//! | `a contends` | Begins a try |
//! | `a proposes` | Proposes all that it may |
//! | `a reads` | Begins a linearizable read |
//! | `a -> b c` | Delivers what `a` has sent to these members |
//! | `a -x b c` | Loses it |
//! | `settle a b` | Delivers messages among these members until there are none |
//! | `a hangs`, `a syncs` | Stops a disk, which otherwise syncs at once; lets it go on |
//! | `a crashes` | Restarts a member with only what it had synced |

mod stage;
mod words;

use std::{fs, path::Path};

fn play(script: &str) -> String {
    let mut stage = stage::Stage::default();
    let mut transcript = String::new();
    for line in script.lines().filter(|line| !line.starts_with(' ')) {
        transcript += &format!("{line}\n");
        if let Some(step) = line.strip_prefix("> ") {
            transcript.extend(stage.step(step).iter().map(|event| format!("  {event}\n")));
        }
    }
    transcript
}

#[test]
fn each_transcript_is_what_the_protocol_does() {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/transcripts");
    let paths = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let paths: Vec<_> = paths
        .filter(|path| path.extension().is_some_and(|extension| extension == "txt"))
        .collect();
    assert!(!paths.is_empty());

    for path in paths {
        let expected = fs::read_to_string(&path).unwrap();
        let played = play(&expected);
        if std::env::var_os("BAXOS_REGENERATE").is_some() {
            fs::write(&path, played).unwrap();
        } else {
            assert!(
                played == expected,
                "{} differs. The protocol does this:\n{played}",
                path.display()
            );
        }
    }
}
