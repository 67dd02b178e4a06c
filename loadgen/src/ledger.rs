//! The account of one client's requests: when each was due, and what became of it. It has no clock
//! of its own.

use std::{collections::VecDeque, ops::Range, time::Duration};

use baxos_results::{Client, Interval};
use tokio::time::Instant;

/// A result has a figure for each second.
const INTERVAL_MS: u64 = 1000;
/// A request that is issued this long after it was due counts as late. The timer alone costs up to
/// 2 ms.
pub(crate) const LATE: Duration = Duration::from_millis(10);
/// Servers may put ids in their messages, so only this many are kept apart, and each only up to a
/// length.
const MAX_CAUSES: usize = 16;
const MAX_CAUSE_CHARACTERS: usize = 200;

/// Requests are numbered from 0, in the order in which they fall due.
pub(crate) struct Ledger {
    start: Instant,
    timeout: Duration,
    /// When each request from `first` on was due, until it is settled. The timeout bounds its
    /// length.
    open: VecDeque<Option<Instant>>,
    first: u64,
    /// Requests below this were handed to a connection, or timed out before that.
    sent: u64,
    /// How many of `open` are not settled.
    waiting: u64,
    pub(crate) result: Client,
    /// What was settled since a live view last took this.
    pub(crate) recent: Interval,
}

impl Ledger {
    /// Requests that are due before `start` are not recorded.
    pub(crate) fn new(start: Instant, duration: Duration, timeout: Duration) -> Self {
        let duration_ms = duration.as_millis() as u64;
        let intervals = vec![Interval::default(); duration_ms.div_ceil(INTERVAL_MS) as usize];
        let result = Client {
            duration_ms,
            interval_ms: INTERVAL_MS,
            intervals,
            ..Client::default()
        };
        let recent = Interval::default();
        Self {
            start,
            timeout,
            open: VecDeque::new(),
            first: 0,
            sent: 0,
            waiting: 0,
            result,
            recent,
        }
    }

    pub(crate) fn waiting(&self) -> u64 {
        self.waiting
    }

    /// Opens the next request.
    pub(crate) fn issue(&mut self, due: Instant, now: Instant) {
        self.open.push_back(Some(due));
        self.waiting += 1;
        if due >= self.start {
            self.result.sent_late += u64::from(now - due > LATE);
            self.result.worst_lag_ms = self.result.worst_lag_ms.max((now - due).as_millis() as u64);
        }
    }

    /// The numbers of up to `room` requests that no connection has had yet.
    pub(crate) fn take_unsent(&mut self, room: u64) -> Range<u64> {
        let from = self.sent.max(self.first);
        self.sent = (self.first + self.open.len() as u64).min(from + room);
        from..self.sent
    }

    /// The number of the next request to be sent.
    pub(crate) fn sent(&self) -> u64 {
        self.sent
    }

    /// An outcome for a request that is already settled is ignored.
    pub(crate) fn settle(&mut self, number: u64, outcome: Result<(), &str>, now: Instant) {
        let slot = number
            .checked_sub(self.first)
            .and_then(|index| self.open.get_mut(index as usize));
        let Some(due) = slot.and_then(Option::take) else {
            return;
        };
        self.waiting -= 1;
        while self.open.pop_front_if(|slot| slot.is_none()).is_some() {
            self.first += 1;
        }

        match outcome {
            _ if now - due >= self.timeout => self.failed(due, "timed out"),
            Ok(()) => self.answered(due, now),
            Err(cause) => self.failed(due, cause),
        }
    }

    /// Fails what is still open of these requests.
    pub(crate) fn abandon(&mut self, numbers: Range<u64>, cause: &str, now: Instant) {
        for number in numbers.start.max(self.first)..numbers.end {
            self.settle(number, Err(cause), now);
        }
    }

    /// When the oldest open request times out.
    pub(crate) fn deadline(&self) -> Option<Instant> {
        let oldest_due = (*self.open.front()?)?;
        Some(oldest_due + self.timeout)
    }

    /// Fails the requests whose time is up.
    pub(crate) fn expire(&mut self, now: Instant) {
        while self.deadline().is_some_and(|deadline| deadline <= now) {
            self.settle(self.first, Err("timed out"), now);
        }
    }

    fn answered(&mut self, due: Instant, now: Instant) {
        self.recent.latency.record(now - due);
        self.recent.arrived += 1;
        if let Some(interval) = self.interval(due) {
            interval.latency.record(now - due);
        }
        if let Some(interval) = self.interval(now) {
            interval.arrived += 1;
        }
    }

    fn failed(&mut self, due: Instant, cause: &str) {
        self.recent.failed += 1;
        let Some(interval) = self.interval(due) else {
            return;
        };
        interval.failed += 1;

        let errors = &mut self.result.errors;
        let mut cause = cause.chars().take(MAX_CAUSE_CHARACTERS).collect();
        if errors.len() >= MAX_CAUSES && !errors.contains_key(&cause) {
            cause = "other causes".to_owned();
        }
        *errors.entry(cause).or_default() += 1;
    }

    /// `None` outside the measured time.
    fn interval(&mut self, time: Instant) -> Option<&mut Interval> {
        let millis = time.checked_duration_since(self.start)?.as_millis() as u64;
        (millis < self.result.duration_ms)
            .then(|| &mut self.result.intervals[(millis / INTERVAL_MS) as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A ledger that measures from 1 s to 4 s with a timeout of 2 s, and its clock in milliseconds.
    fn ledger() -> (Ledger, impl Fn(u64) -> Instant) {
        let origin = Instant::now();
        let at = move |millis| origin + Duration::from_millis(millis);
        (
            Ledger::new(at(1000), Duration::from_secs(3), Duration::from_secs(2)),
            at,
        )
    }

    #[test]
    fn latency_counts_from_when_a_request_was_due_and_lateness_is_reported() {
        let (mut ledger, at) = ledger();
        ledger.issue(at(1500), at(1900));
        ledger.settle(0, Ok(()), at(2100));
        let Client {
            intervals,
            sent_late,
            worst_lag_ms,
            ..
        } = &ledger.result;
        assert_eq!(
            intervals[0].latency.mean(),
            Some(Duration::from_millis(600))
        );
        assert_eq!(intervals[0].arrived, 0);
        assert_eq!(intervals[1].arrived, 1);
        assert_eq!(*sent_late, 1);
        assert_eq!(*worst_lag_ms, 400);
    }

    #[test]
    fn a_request_that_timed_out_fails_once_and_is_never_sent() {
        let (mut ledger, at) = ledger();
        for due in [1000, 1100, 2500] {
            ledger.issue(at(due), at(due));
        }
        assert_eq!(ledger.take_unsent(1), 0..1);
        ledger.expire(at(3100));
        ledger.settle(0, Ok(()), at(3200));
        assert_eq!(ledger.take_unsent(10), 2..3);
        assert_eq!(
            (ledger.result.errors["timed out"], ledger.waiting()),
            (2, 1)
        );
        assert_eq!(ledger.deadline(), Some(at(4500)));
    }

    #[test]
    fn the_warmup_leaves_no_latency_and_no_failure() {
        let (mut ledger, at) = ledger();
        (0..2).for_each(|_| ledger.issue(at(0), at(500)));
        ledger.settle(1, Ok(()), at(600));
        ledger.abandon(0..2, "lost", at(1500));
        assert!(
            ledger
                .result
                .intervals
                .iter()
                .all(|interval| *interval == Interval::default())
        );
        assert_eq!((ledger.result.sent_late, ledger.waiting()), (0, 0));
    }
}
