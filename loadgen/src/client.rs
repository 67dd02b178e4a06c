//! One client: when it sends, and to which replica.

use std::{ops::Range, pin::pin, sync::Arc, time::Duration};

use anyhow::{Result, bail};
use futures::{FutureExt, future::BoxFuture};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustls::ClientConfig;
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    ledger::Ledger,
    mix::{Mix, Phase},
    options::Options,
    session::{Event, Session},
};

/// Before each new connection, so that endpoints that refuse or hang up at once cause no busy loop.
const RETRY_PAUSE: Duration = Duration::from_millis(20);
/// How often a client that has moved asks whether its own replica is back.
const HOMING_PAUSE: Duration = Duration::from_secs(1);
/// A cluster that has just started may be slow, whatever timeout is to be measured against.
const LEAST_PATIENCE: Duration = Duration::from_secs(8);
const FILL_WINDOW: u64 = 1024;

/// Opens connections.
pub(crate) struct Dialer {
    options: Options,
    tls: Option<Arc<ClientConfig>>,
    seeds: Mutex<ChaCha8Rng>,
}

/// A session, and the requests that were given to it.
pub(crate) struct Line {
    endpoint: usize,
    session: Session,
    numbers: Range<u64>,
    /// When it last answered or had nothing to answer.
    heard: Instant,
}

impl Dialer {
    pub(crate) fn new(options: Options) -> Result<Self> {
        let seeds = Mutex::new(ChaCha8Rng::seed_from_u64(
            options.seed.unwrap_or_else(rand::random),
        ));
        Ok(Self {
            tls: options.tls()?,
            options,
            seeds,
        })
    }

    async fn open(&self, endpoint: usize, phase: Phase) -> Result<Line> {
        let mix = Mix::new(&self.options, phase, self.seeds.lock().random());
        let address = &self.options.endpoints[endpoint];
        let session =
            Session::open(address, self.tls.clone(), self.options.protocol(), mix).await?;
        Ok(Line {
            endpoint,
            session,
            numbers: 0..0,
            heard: Instant::now(),
        })
    }

    /// A line that has answered `count` requests, none of which is measured.
    async fn proven(&self, endpoint: usize, phase: Phase, count: u64) -> Result<Line> {
        let mut line = self.open(endpoint, phase).await?;
        let window = FILL_WINDOW.min(self.options.most_in_flight() / 16);
        line.session
            .complete(count, window, self.options.timeout.max(LEAST_PATIENCE))
            .await?;
        Ok(line)
    }

    /// Finds the first endpoint that serves the workload. With `fill`, it also writes the keys that reads need.
    pub(crate) async fn prepare(&self, fill: bool) -> Result<Line> {
        let mut causes = String::new();
        for (endpoint, address) in self.options.endpoints.iter().enumerate() {
            let attempt = async {
                if fill && let keys @ 1.. = self.options.keys_to_fill() {
                    self.proven(endpoint, Phase::Fill, keys).await?;
                }
                self.proven(endpoint, Phase::Measure, 1).await
            };
            match attempt.await {
                Ok(line) => return Ok(line),
                Err(cause) => {
                    causes += &format!(
                        "\n  {address}: {}",
                        baxos_proto::explain(format!("{cause:#}"))
                    )
                }
            }
        }
        bail!("no endpoint serves the workload:{causes}")
    }

    /// The first endpoint after `failed` that takes a connection.
    async fn elsewhere(&self, failed: usize) -> Line {
        let count = self.options.endpoints.len();
        loop {
            for endpoint in (1..=count).map(|step| (failed + step) % count) {
                sleep(RETRY_PAUSE).await;
                if let Ok(line) = self.open(endpoint, Phase::Measure).await {
                    return line;
                }
            }
        }
    }

    /// The client's own replica, once it answers again.
    async fn home(&self) -> Line {
        loop {
            sleep(HOMING_PAUSE).await;
            if let Ok(line) = self.proven(0, Phase::Measure, 1).await {
                return line;
            }
        }
    }
}

/// When requests are due.
enum Arrivals {
    Poisson {
        next: Instant,
        rate: f64,
        random: Box<ChaCha8Rng>,
    },
    /// Whenever fewer than this many are open.
    Closed(u64),
}

impl Arrivals {
    /// Issues what is due by `now`, and says when more will be without any answer.
    fn issue(&mut self, ledger: &mut Ledger, now: Instant, end: Instant) -> Option<Instant> {
        match self {
            Self::Poisson { next, rate, random } => {
                while *next <= now && *next < end {
                    ledger.issue(*next, now);
                    *next += Duration::from_secs_f64(-(1.0 - random.random::<f64>()).ln() / *rate);
                }
                (now < end).then_some(end.min(*next))
            }
            Self::Closed(callers) => (now < end).then(|| {
                (ledger.waiting()..*callers).for_each(|_| ledger.issue(now, now));
                end
            }),
        }
    }
}

impl Line {
    /// Enters this event and those behind it. False if the connection has ended.
    fn enter(&mut self, first: Event, ledger: &mut Ledger) -> bool {
        let (now, mut next) = (Instant::now(), Some(first));
        while let Some(event) = next {
            match event {
                Event::Answered(number) => {
                    self.heard = now;
                    ledger.settle(number, Ok(()), now);
                }
                Event::Failed(number, cause) => ledger.settle(number, Err(&cause), now),
                Event::Lost(cause) => {
                    ledger.abandon(self.numbers.clone(), &cause, now);
                    return false;
                }
            }
            next = self.session.ready_event();
        }
        true
    }
}

async fn event(line: &mut Option<Line>) -> Event {
    match line {
        Some(line) => line.session.event().await,
        None => std::future::pending().await,
    }
}

/// Sends during `span`, then waits for what is open. It leaves a replica whose connection breaks, or that has
/// answered nothing for a whole timeout, and returns to its own once that answers again.
pub(crate) async fn drive(
    dialer: &Dialer,
    first: Line,
    span: Range<Instant>,
    ledger: &Mutex<Ledger>,
) {
    let options = &dialer.options;
    let mut arrivals = options.clients.map_or_else(
        || {
            let random = Box::new(ChaCha8Rng::seed_from_u64(dialer.seeds.lock().random()));
            Arrivals::Poisson {
                next: span.start,
                rate: options.rate.into(),
                random,
            }
        },
        |callers| Arrivals::Closed(callers.into()),
    );
    let after = |line: &Line| {
        if line.endpoint == 0 {
            std::future::pending().boxed()
        } else {
            dialer.home().boxed()
        }
    };
    let mut search: BoxFuture<Line> = after(&first);
    let mut endpoint = first.endpoint;
    ledger.lock().result.failovers = u64::from(endpoint != 0);
    // The line before the current one stays open for the answers that it owes.
    let (mut current, mut previous) = (Some(first), None);
    // Whether the current line has had a request since it last answered.
    let mut owing = false;
    let mut timer = pin!(sleep_until(span.start));
    timer.as_mut().await;

    loop {
        let now = Instant::now();
        let wake = {
            let mut ledger = ledger.lock();
            ledger.expire(now);
            let next_due = arrivals.issue(&mut ledger, now, span.end);
            if owing
                && current
                    .as_ref()
                    .is_some_and(|line| now - line.heard > options.timeout)
            {
                (previous, search) = (current.take(), dialer.elsewhere(endpoint).boxed());
            }
            if let Some(line) = &mut current {
                let numbers = ledger.take_unsent(
                    options
                        .most_in_flight()
                        .saturating_sub(line.session.in_flight()),
                );
                if !numbers.is_empty() {
                    if !std::mem::replace(&mut owing, true) {
                        line.heard = now;
                    }
                    line.numbers.end = numbers.end;
                    line.session.send(numbers);
                }
            }
            next_due.into_iter().chain(ledger.deadline()).min()
        };
        let Some(wake) = wake else { return };
        if wake < timer.deadline() || timer.is_elapsed() {
            timer.as_mut().reset(wake);
        }

        tokio::select! {
            () = &mut timer => {}
            first = event(&mut current) => {
                let line = current.as_mut().expect("it had an event");
                let before = line.heard;
                if !line.enter(first, &mut ledger.lock()) {
                    (current, search) = (None, dialer.elsewhere(endpoint).boxed());
                } else if line.heard != before {
                    owing = line.session.in_flight() > 0;
                }
            }
            first = event(&mut previous) => {
                previous.take_if(|line| !line.enter(first, &mut ledger.lock()) || line.session.in_flight() == 0);
            }
            mut line = &mut search => {
                let mut ledger = ledger.lock();
                ledger.result.failovers += u64::from(line.endpoint != endpoint && line.endpoint != 0);
                line.numbers = ledger.sent()..ledger.sent();
                (endpoint, search, owing) = (line.endpoint, after(&line), false);
                previous = current.replace(line).or(previous);
            }
        }
    }
}
