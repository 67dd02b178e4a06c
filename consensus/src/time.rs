//! Time in the log. It is a function of the delivered batches, so it is the same on every member
//! and on replay.
//!
//! *Uptime* is measured by the members' monotonic clocks, and stands still without a quorum. The
//! date serves only to measure such an outage, and to turn a date that a client names into a
//! duration. All numbers are milliseconds.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{Batch, Version};

/// No member's uptime is further than this ahead of the log's. So it is also the most by which
/// uptime can overstate a duration, and the most of an outage that it can count.
pub const MAX_LEAD_MS: u64 = 1000;

/// In version 1, members' dates were assumed to differ by no more than this.
const V1_TOLERANCE_MS: u64 = 500;
/// The timeout of a batch that was sealed in version 1 and is ordered after it: the default request
/// timeout.
const V1_TIMEOUT_MS: u64 = 10_000;
/// A date that differs by less than this from what the log expects is drift. More is a clock that
/// was set.
const MAX_DRIFT_MS: u64 = 250;
/// `unix_ms` cannot come back, so it follows a jump of the date only once that has lasted this
/// long.
const DATE_SETTLES_MS: u64 = 10_000;

const _: () = assert!(MAX_DRIFT_MS < MAX_LEAD_MS && MAX_LEAD_MS < DATE_SETTLES_MS);

/// One moment, on each of the log's clocks. In version 1 all of them are the date.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Time {
    /// Runs while the cluster has a quorum. For leases.
    pub uptime_ms: u64,
    /// Uptime and outages. It ignores a clock that is set while the cluster runs.
    pub elapsed_ms: u64,
    /// Since the Unix epoch, by a majority's clocks. It is the only one that can fall.
    pub date_ms: u64,
    /// The date, unless that has fallen: then it goes on from where it was.
    pub unix_ms: u64,
    /// The most by which a difference of two uptimes may exceed the time that really passed.
    pub tolerance_ms: u64,
}

impl Time {
    /// A moment of version 1.
    pub fn at(date_ms: u64) -> Self {
        LogClock::at(date_ms).time(Version::V1)
    }

    /// The time after all clocks have run for a while.
    pub fn later(self, by: Duration) -> Self {
        let by_ms = by.as_millis() as u64;
        Self {
            uptime_ms: self.uptime_ms.saturating_add(by_ms),
            elapsed_ms: self.elapsed_ms.saturating_add(by_ms),
            date_ms: self.date_ms.saturating_add(by_ms),
            unix_ms: self.unix_ms.saturating_add(by_ms),
            ..self
        }
    }
}

/// What a batch's origin knew of the time when it sealed it. The batch's `sealed_ms` is then its
/// uptime.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Stamp {
    pub(crate) dates: Dates,
    /// The longest that uptime can have stood still lately.
    pub(crate) stalled_ms: u64,
    /// How often the origin had seen the log's uptime go on after that.
    pub(crate) resumptions: u64,
    /// How long its clients still wait.
    pub(crate) timeout_ms: u64,
}

/// Bounds on the date, which hold whatever a minority's clocks say.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Dates {
    /// A quorum's clocks have reached this.
    pub(crate) earliest_ms: u64,
    /// A quorum's clocks have not passed this.
    pub(crate) latest_ms: u64,
    /// The origin's own date, moved to within a round trip of the majority's.
    pub(crate) own_ms: u64,
}

/// The state from which [`Time`] follows. This is a stored format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct LogClock {
    uptime_ms: u64,
    elapsed_ms: u64,
    /// Elapsed time that uptime did not count.
    downtime_ms: u64,
    /// The part of it that uptime may yet count, since a member whose reading is ahead has not been
    /// heard.
    doubtful_ms: u64,
    /// No batch so far was sealed after this date.
    latest_ms: u64,
    /// The uptime at which a batch last raised that.
    latest_raised_ms: u64,
    /// The date less the elapsed time.
    offset_ms: i64,
    /// The uptime at which that last changed.
    offset_changed_ms: u64,
    /// The highest offset that has lasted.
    lasting_offset_ms: u64,
    /// The date when uptime last went on after standing still.
    resumed_date_ms: u64,
    /// The uptime at that moment.
    resumed_uptime_ms: u64,
    /// How often that has been noted.
    resumptions: u64,
}

impl LogClock {
    /// A clock of version 1, which is also where version 2 begins.
    pub fn at(date_ms: u64) -> Self {
        Self {
            uptime_ms: date_ms,
            elapsed_ms: date_ms,
            latest_ms: date_ms,
            resumed_uptime_ms: date_ms,
            ..Self::default()
        }
    }

    /// In version 1, the date.
    pub fn uptime_ms(&self) -> u64 {
        self.uptime_ms
    }

    pub(crate) fn resumptions(&self) -> u64 {
        self.resumptions
    }

    /// The date that goes with an uptime.
    fn expected_date_ms(&self, uptime_ms: u64) -> u64 {
        uptime_ms
            .saturating_add(self.downtime_ms)
            .saturating_add_signed(self.offset_ms)
    }

    pub(crate) fn time(&self, version: Version) -> Time {
        Time {
            uptime_ms: self.uptime_ms,
            elapsed_ms: self.elapsed_ms,
            date_ms: self.elapsed_ms.saturating_add_signed(self.offset_ms),
            unix_ms: self.elapsed_ms.saturating_add(self.lasting_offset_ms),
            tolerance_ms: if version == Version::V1 {
                V1_TOLERANCE_MS
            } else {
                MAX_LEAD_MS
            },
        }
    }

    /// Takes in a delivered batch.
    pub(crate) fn observe(&mut self, batch: &Batch) {
        let before = *self;
        if let Some(stamp) = batch.stamp() {
            self.advance(batch.sealed_ms, stamp);
        } else if *self == Self::at(self.uptime_ms) {
            // A batch of version 1 may be ordered after the version has risen. Its date counts
            // until a stamp has come.
            *self = Self::at(self.uptime_ms.max(batch.sealed_ms));
        }

        assert!(
            self.uptime_ms >= before.uptime_ms && self.elapsed_ms >= before.elapsed_ms,
            "time in the log never falls"
        );
    }

    /// Takes in the stamp of a batch that was sealed at this uptime.
    pub(crate) fn advance(&mut self, uptime_ms: u64, stamp: &Stamp) {
        let step_ms = uptime_ms.saturating_sub(self.uptime_ms);
        self.uptime_ms += step_ms;

        // A step that takes the expected date past the real one was already counted, as part of an
        // outage.
        let excess_ms = self
            .expected_date_ms(uptime_ms)
            .saturating_sub(stamp.dates.latest_ms);
        let counted_twice_ms = step_ms.min(excess_ms).min(self.doubtful_ms);
        self.downtime_ms -= counted_twice_ms;
        self.doubtful_ms = self.doubtful_ms.saturating_sub(step_ms);
        self.latest_ms = self.latest_ms.saturating_add(step_ms - counted_twice_ms);
        self.measure_downtime(uptime_ms, stamp);

        // Members' uptimes differ by the delay between them, and their dates usually by much less.
        // So a date that is about what uptime expects is the finer measure.
        let own_ms = stamp.dates.own_ms;
        let measured_ms = self.uptime_ms.saturating_add(self.downtime_ms);
        let agrees = own_ms.abs_diff(self.expected_date_ms(uptime_ms)) <= MAX_DRIFT_MS;
        let elapsed_ms = if agrees {
            own_ms.saturating_sub_signed(self.offset_ms)
        } else {
            measured_ms
        };
        self.elapsed_ms = self.elapsed_ms.max(elapsed_ms);
    }

    fn measure_downtime(&mut self, uptime_ms: u64, stamp: &Stamp) {
        let Dates {
            earliest_ms,
            latest_ms,
            ..
        } = stamp.dates;

        // Time has surely passed if the dates say so and the origin's own clock does not deny it.
        let outage_ms = earliest_ms
            .saturating_sub(self.latest_ms)
            .min(stamp.stalled_ms);
        self.downtime_ms = self.downtime_ms.saturating_add(outage_ms);
        self.doubtful_ms = self.doubtful_ms.saturating_add(outage_ms).min(MAX_LEAD_MS);
        if stamp.stalled_ms > 0 {
            self.note_resumption(uptime_ms, earliest_ms);
        }

        // A batch from before an outage may be ordered after it, and must not take the date back,
        // or the outage would count twice. Its uptime gives it away.
        if latest_ms > self.latest_ms {
            self.latest_raised_ms = self.uptime_ms;
        } else if uptime_ms <= self.latest_raised_ms.saturating_add(MAX_LEAD_MS)
            || uptime_ms < self.uptime_ms
        {
            return;
        }
        self.latest_ms = latest_ms;
        self.follow_date(stamp.dates);
    }

    /// As with `latest_ms`, only a batch that is surely newer may take the date back.
    fn note_resumption(&mut self, uptime_ms: u64, date_ms: u64) {
        let expected_ms = self
            .resumed_date_ms
            .saturating_add(self.uptime_ms - self.resumed_uptime_ms);
        let is_newer = uptime_ms == self.uptime_ms
            && uptime_ms > self.resumed_uptime_ms.saturating_add(MAX_LEAD_MS);
        if date_ms > expected_ms || is_newer {
            self.resumed_date_ms = date_ms;
            self.resumed_uptime_ms = self.uptime_ms;
            self.resumptions += 1;
        }
    }

    /// Moves the offset if the clocks were set, and otherwise makes up for drift.
    fn follow_date(&mut self, dates: Dates) {
        let Dates {
            earliest_ms,
            latest_ms,
            ..
        } = dates;
        let expected_ms = self.expected_date_ms(self.uptime_ms);
        let jumped_ahead = earliest_ms.saturating_sub(expected_ms) > MAX_DRIFT_MS;
        let jumped_back = latest_ms.saturating_add(MAX_DRIFT_MS) < expected_ms;

        if jumped_ahead || jumped_back {
            let measured_ms = self.uptime_ms.saturating_add(self.downtime_ms);
            self.offset_ms = earliest_ms.wrapping_sub(measured_ms).cast_signed();
            self.offset_changed_ms = self.uptime_ms;
        } else if latest_ms.saturating_sub(earliest_ms) <= MAX_LEAD_MS {
            self.downtime_ms += earliest_ms.saturating_sub(expected_ms);
        }

        if self.uptime_ms >= self.offset_changed_ms.saturating_add(DATE_SETTLES_MS) {
            let offset_ms = self.offset_ms.try_into().unwrap_or(0);
            self.lasting_offset_ms = self.lasting_offset_ms.max(offset_ms);
        }
    }

    /// Whether a batch that is ordered now comes too late to run.
    pub(crate) fn has_expired(&self, batch: &Batch) -> bool {
        let stamp = batch.stamp();
        let timeout_ms = stamp.map_or(V1_TIMEOUT_MS, |stamp| stamp.timeout_ms);
        let mut age_ms = self.uptime_ms.saturating_sub(batch.sealed_ms);

        // Uptime stands still in an outage, so across one only the dates show a batch's age.
        let may_predate_outage = stamp.is_none_or(|stamp| stamp.resumptions < self.resumptions);
        if may_predate_outage {
            let sealed_date_ms = stamp.map_or(batch.sealed_ms, |stamp| stamp.dates.latest_ms);
            let date_ms = self
                .resumed_date_ms
                .saturating_add(self.uptime_ms - self.resumed_uptime_ms);
            age_ms = age_ms.max(date_ms.saturating_sub(sealed_date_ms));
        }

        age_ms > timeout_ms.saturating_add(MAX_LEAD_MS)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{BatchId, Entry, MemberId};

    const DATE: u64 = 1_800_000_000_000;
    const HOUR: u64 = 3_600_000;

    fn batch(uptime_ms: u64, (earliest_ms, latest_ms): (u64, u64), stalled_ms: u64) -> Batch {
        let dates = Dates {
            earliest_ms,
            latest_ms,
            own_ms: earliest_ms,
        };
        let entries = vec![Entry::Stamp(Box::new(Stamp {
            dates,
            stalled_ms,
            resumptions: 0,
            timeout_ms: 10_000,
        }))];
        Batch {
            id: BatchId {
                origin: MemberId(1),
                incarnation: 1,
                sequence: 1,
            },
            sealed_ms: uptime_ms,
            entries,
        }
    }

    /// Ticks for some seconds, with all dates ahead of uptime by `ahead_ms`.
    fn run(clock: &mut LogClock, seconds: u64, ahead_ms: u64) -> Time {
        for _ in 0..4 * seconds {
            let uptime_ms = clock.uptime_ms + 250;
            clock.observe(&batch(
                uptime_ms,
                (uptime_ms + ahead_ms, uptime_ms + ahead_ms),
                0,
            ));
        }
        clock.time(Version::V2)
    }

    #[test]
    fn a_brief_jump_of_all_dates_moves_only_the_date() {
        let mut clock = LogClock::at(DATE);
        let during = run(&mut clock, 1, HOUR);
        assert_eq!(
            (during.elapsed_ms, during.unix_ms, during.date_ms),
            (DATE + 1000, DATE + 1000, DATE + 1000 + HOUR)
        );
        assert_eq!(
            run(&mut clock, 20, 0),
            Time {
                tolerance_ms: MAX_LEAD_MS,
                ..Time::at(DATE + 21_000)
            }
        );
    }

    #[test]
    fn unix_time_follows_a_lasting_jump_and_never_falls() {
        let mut clock = LogClock::at(DATE);
        assert_eq!(run(&mut clock, 12, HOUR).unix_ms, DATE + 12_000 + HOUR);
        let after = run(&mut clock, 12, 0);
        assert_eq!(
            (after.unix_ms, after.date_ms),
            (DATE + 24_000 + HOUR, DATE + 24_000)
        );
    }

    #[test]
    fn an_outage_counts_once_and_not_as_uptime_and_expires_what_was_sealed_before_it() {
        let mut clock = LogClock::at(DATE);
        let before = batch(DATE + 300, (DATE + 300, DATE + 300), 0);
        let after = batch(DATE, (DATE + HOUR, DATE + HOUR), u64::MAX);
        for batch in [&after, &before, &after] {
            clock.observe(batch);
        }
        let time = clock.time(Version::V2);
        assert_eq!((time.uptime_ms, time.elapsed_ms), (DATE + 300, DATE + HOUR));
        assert!(clock.has_expired(&before) && !clock.has_expired(&after));
    }

    #[test]
    fn a_member_whose_uptime_lags_starts_no_duration_early() {
        let mut clock = LogClock::at(DATE);
        clock.observe(&batch(DATE + 1000, (DATE + 1000, DATE + 1000), 0));
        clock.observe(&batch(DATE + 950, (DATE + 1100, DATE + 1100), 0));
        let began_ms = clock.time(Version::V2).elapsed_ms;
        clock.observe(&batch(DATE + 2100, (DATE + 2100, DATE + 2100), 0));
        assert_eq!(clock.time(Version::V2).elapsed_ms - began_ms, 1000);
    }

    #[test]
    fn an_outage_has_passed_for_the_batch_that_tells_of_it_however_its_uptime_lags() {
        let mut clock = LogClock::at(DATE);
        clock.observe(&batch(DATE - 5000, (DATE + 3000, DATE + 3000), u64::MAX));
        assert_eq!(clock.time(Version::V2).elapsed_ms, DATE + 3000);
    }

    #[test]
    fn one_wrong_date_makes_up_no_outage() {
        for wrong in [(DATE - HOUR, DATE), (DATE, DATE + HOUR)] {
            let mut clock = LogClock::at(DATE);
            let doubtful = batch(DATE, wrong, u64::MAX);
            clock.observe(&doubtful);
            clock.observe(&batch(DATE + 10, (DATE + 10, DATE + 10), u64::MAX));
            assert_eq!(clock.time(Version::V2).elapsed_ms, DATE + 10);
            assert!(!clock.has_expired(&doubtful));
        }
    }
}
