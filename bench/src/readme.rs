//! The README's headline figures. They are read from the tables of the performance page, which is
//! the only record of a measurement that the repository keeps, so the two cannot disagree.

use anyhow::{Result, ensure};

use crate::{
    cases::System::{self, Cooperative, Etcd, EtcdDefault},
    markdown,
    tables::{self, Column},
};

const PART: &str = "headline";
const NOT_MEASURED: &str = "(not measured)";
const PLOT: &str = "plots/attacks-4s.svg";

/// The README with its figures replaced by those of `page`.
pub(crate) fn fill(readme: &str, page: &str) -> Result<String> {
    markdown::replace_parts(readme, |name| {
        ensure!(name == PART, "the README has an unknown part {name}");
        Ok(headline(page))
    })
}

/// One cell of a table on the page, for whichever system.
#[derive(Clone, Copy)]
struct Figure<'a> {
    page: &'a str,
    part: &'a str,
    row: &'a str,
    column: Column,
}

impl Figure<'_> {
    /// Infinite if it falls on a failed request.
    fn median(self, system: System) -> Option<f64> {
        let rows = markdown::rows(markdown::part(self.page, self.part)?);
        let titles = rows.first()?;
        let column = titles.iter().position(|it| *it == self.column.title)?;
        let row = rows
            .iter()
            .find(|row| row.starts_with(&[self.row, system.title()]))?;

        match row.get(column)?.split(' ').next()? {
            "failed" => Some(f64::INFINITY),
            number => number.replace(',', "").parse().ok(),
        }
    }

    fn millis(self, system: System) -> String {
        match self.median(system) {
            Some(f64::INFINITY) => "Fails after 8 s".to_owned(),
            Some(millis) => format!("{millis:.0} ms"),
            None => NOT_MEASURED.to_owned(),
        }
    }

    fn percent(self, system: System) -> String {
        match self.median(system) {
            // Never rounded up to 100, which means all.
            Some(percent) if percent < 100.0 => format!("{:.0}%", percent.min(99.0)),
            Some(_) => "100%".to_owned(),
            None => NOT_MEASURED.to_owned(),
        }
    }

    fn times_etcd(self) -> String {
        match (self.median(Cooperative), self.median(Etcd)) {
            (Some(ours), Some(etcd)) => format!("{:.1}", ours / etcd),
            _ => NOT_MEASURED.to_owned(),
        }
    }
}

/// The word that follows `start` in a part of the page.
fn word_after<'a>(page: &'a str, part: &str, start: &str) -> &'a str {
    let find = || {
        let (_, rest) = markdown::part(page, part)?.split_once(start)?;
        rest.split([' ', ',']).next()
    };
    find().unwrap_or(NOT_MEASURED)
}

fn headline(page: &str) -> String {
    let figure = |part, row, column| Figure {
        page,
        part,
        row,
        column,
    };
    let put = figure("quiet", "Put", tables::MEAN);
    let get = figure("quiet", "Get", tables::MEAN);
    let delayed = figure("attacks", "4 s delay", tables::WITHIN);
    let killed = figure("attacks", "Killed", tables::SLOWEST);
    let puts = figure("loopback", "Puts, 900 clients", tables::THROUGHPUT).times_etcd();
    let gets = figure("loopback", "Gets, 900 clients", tables::THROUGHPUT).times_etcd();
    let memory = figure("loopback", "Puts, 900 clients", tables::MEMORY).times_etcd();

    let load = "Five emulated regions, 200 requests a second from each";
    let etcd = format!("etcd {}", word_after(page, "machine", ", etcd "));
    let rows = [
        vec![
            "Mean put".to_owned(),
            put.millis(Cooperative),
            format!("{}, with its best leader", put.millis(Etcd)),
        ],
        vec![
            "Mean linearizable get".to_owned(),
            get.millis(Cooperative),
            get.millis(Etcd),
        ],
        vec![
            "Others' puts answered within 1 s while the proposer is delayed by 4 s".to_owned(),
            delayed.percent(Cooperative),
            format!(
                "{}; {} with a 1 s election timeout",
                delayed.percent(Etcd),
                delayed.percent(EtcdDefault)
            ),
        ],
        vec![
            "Others' slowest put when the proposer is killed".to_owned(),
            killed.millis(Cooperative),
            killed.millis(Etcd),
        ],
    ];

    let mut text = String::new();
    if page.contains(PLOT) {
        let title = "Median latency while whichever replica proposes is delayed by 4 s";
        text += &format!("![{title}](docs/{PLOT})\n\n");
    }
    text += &markdown::table(&[load, "Baxos", &etcd], &rows);

    let runs = word_after(page, "attacks", tables::RUNS);
    let cores = word_after(page, "machine", crate::store::MACHINE_NOTE);
    text + &format!(
        "\nThree replicas on loopback answer {puts} times etcd's puts and {gets} times its gets, \
         but a burst of puts takes {memory} times its memory. These\n\
         are medians of {runs} short runs on {cores} cores: \
         [performance.md](docs/performance.md) has the spread, the method, and where Baxos loses.\n"
    )
}

#[cfg(test)]
mod tests {
    use std::{env, fs, path::Path};

    use super::*;
    use crate::{PAGE, README};

    fn at_top(file: &str) -> std::path::PathBuf {
        Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(file)
    }

    #[test]
    fn the_readme_has_the_figures_of_the_performance_page() {
        let page = fs::read_to_string(at_top(PAGE)).unwrap();
        let filled = fill(&fs::read_to_string(at_top(README)).unwrap(), &page).unwrap();
        if env::var_os("BAXOS_REGENERATE").is_some() {
            fs::write(at_top(README), &filled).unwrap();
        }

        let readme = fs::read_to_string(at_top(README)).unwrap();
        let stored = markdown::part(&readme, PART).expect("the README has the markers");
        assert_eq!(
            Some(stored),
            markdown::part(&filled, PART),
            "run the test with BAXOS_REGENERATE=1"
        );
        assert!(!stored.contains(NOT_MEASURED), "{stored}");
    }

    #[test]
    fn a_figure_follows_its_cell_and_one_that_is_missing_says_so() {
        let page = "<!-- begin attacks -->\n\
                    | Attack | System | % within 1 s |\n\
                    | 4 s delay | Cooperative | 99.9 (98–100) |\n\
                    || etcd | 8.7 |\n\
                    <!-- end -->";

        assert!(headline(page).contains("| 99% | 9%; (not measured) with"));
    }
}
