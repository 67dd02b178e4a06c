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
const HOME_PROBE_PAUSE: Duration = Duration::from_secs(1);
/// A cluster that has just started may be slow, whatever timeout is to be measured against.
const MIN_PROBE_TIMEOUT: Duration = Duration::from_secs(8);
/// How many of the writes before the start are under way at once: enough to fill a long link.
const FILL_WINDOW: u64 = 1024;
/// With large values, they take only this part of a connection's limit, so that none waits for a
/// whole timeout.
const FILL_SHARE_DIVISOR: u64 = 16;
/// The position of a client's own replica among its endpoints.
const HOME: usize = 0;

/// Opens connections.
pub(crate) struct Dialer {
    options: Options,
    tls: Option<Arc<ClientConfig>>,
    seeds: Mutex<ChaCha8Rng>,
}

/// A session, and the requests that were given to it.
pub(crate) struct Connection {
    /// Its position among the endpoints.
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

    async fn open(&self, endpoint: usize, phase: Phase) -> Result<Connection> {
        let mix = Mix::new(&self.options, phase, self.seeds.lock().random());
        let address = &self.options.endpoints[endpoint];
        let session =
            Session::open(address, self.tls.clone(), self.options.protocol(), mix).await?;
        Ok(Connection {
            endpoint,
            session,
            numbers: 0..0,
            heard: Instant::now(),
        })
    }

    /// A connection that has answered `count` requests, none of which is measured.
    async fn open_and_probe(
        &self,
        endpoint: usize,
        phase: Phase,
        count: u64,
    ) -> Result<Connection> {
        let mut connection = self.open(endpoint, phase).await?;
        let window = FILL_WINDOW.min(self.options.max_in_flight() / FILL_SHARE_DIVISOR);
        let limit = self.options.timeout.max(MIN_PROBE_TIMEOUT);
        connection.session.complete(count, window, limit).await?;
        Ok(connection)
    }

    /// Finds the first endpoint that serves the workload, and writes the first `keys` keys there.
    pub(crate) async fn prepare(&self, keys: u64) -> Result<Connection> {
        let mut causes = String::new();
        for (endpoint, address) in self.options.endpoints.iter().enumerate() {
            let attempt = async {
                if keys > 0 {
                    self.open_and_probe(endpoint, Phase::Fill, keys).await?;
                } else if self.options.keys_to_fill() > 0 {
                    // Another client fills. Skip that seed, so that the load is the same either way.
                    self.seeds.lock().random::<u64>();
                }
                self.open_and_probe(endpoint, Phase::Measure, 1).await
            };
            match attempt.await {
                Ok(connection) => return Ok(connection),
                Err(cause) => {
                    let cause = baxos_proto::explain(format!("{cause:#}"));
                    causes += &format!("\n  {address}: {cause}");
                }
            }
        }
        bail!("no endpoint serves the workload:{causes}")
    }

    /// The first endpoint after `failed` that takes a connection.
    async fn fail_over(&self, failed: usize) -> Connection {
        let count = self.options.endpoints.len();
        loop {
            for endpoint in (1..=count).map(|step| (failed + step) % count) {
                sleep(RETRY_PAUSE).await;
                if let Ok(connection) = self.open(endpoint, Phase::Measure).await {
                    return connection;
                }
            }
        }
    }

    /// The client's own replica, once it answers again.
    async fn return_home(&self) -> Connection {
        loop {
            sleep(HOME_PROBE_PAUSE).await;
            if let Ok(connection) = self.open_and_probe(HOME, Phase::Measure, 1).await {
                return connection;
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
    fn new(dialer: &Dialer, start: Instant) -> Self {
        match dialer.options.clients {
            Some(callers) => Self::Closed(callers.into()),
            None => Self::Poisson {
                next: start,
                rate: dialer.options.rate.into(),
                random: Box::new(ChaCha8Rng::seed_from_u64(dialer.seeds.lock().random())),
            },
        }
    }

    /// Issues what is due by `now`, and says when more will be without any answer.
    fn issue(&mut self, ledger: &mut Ledger, now: Instant, end: Instant) -> Option<Instant> {
        match self {
            Self::Poisson { next, rate, random } => {
                while *next <= now && *next < end {
                    ledger.issue(*next, now);
                    // The gaps of a Poisson process are exponential.
                    let gap = -(1.0 - random.random::<f64>()).ln() / *rate;
                    *next += Duration::from_secs_f64(gap);
                }
                (now < end).then_some(end.min(*next))
            }
            Self::Closed(_) if now >= end => None,
            Self::Closed(callers) => {
                for _ in ledger.waiting()..*callers {
                    ledger.issue(now, now);
                }
                Some(end)
            }
        }
    }
}

impl Connection {
    /// Enters this event and those behind it. False if the connection has ended.
    fn enter(&mut self, first: Event, ledger: &mut Ledger) -> bool {
        let now = Instant::now();
        let mut next = Some(first);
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

/// Without a connection, it never comes.
async fn next_event(connection: &mut Option<Connection>) -> Event {
    match connection {
        Some(connection) => connection.session.event().await,
        None => std::future::pending().await,
    }
}

/// Which replica a client uses. It leaves one whose connection breaks, or that has answered nothing
/// for a whole timeout, and returns to its own once that answers again.
struct Failover<'a> {
    dialer: &'a Dialer,
    /// `None` while it looks for another replica.
    current: Option<Connection>,
    /// The connection before the current one stays open for the answers that it owes.
    previous: Option<Connection>,
    /// That of `current`, or else of the last that there was.
    endpoint: usize,
    /// Whether `current` has had a request since it last answered.
    owing: bool,
    /// Gives the next connection to use.
    search: BoxFuture<'a, Connection>,
}

impl<'a> Failover<'a> {
    fn new(dialer: &'a Dialer, first: Connection, ledger: &mut Ledger) -> Self {
        let mut failover = Self {
            dialer,
            current: None,
            previous: None,
            endpoint: HOME,
            owing: false,
            search: std::future::pending().boxed(),
        };
        failover.switch_to(first, ledger);
        failover
    }

    fn switch_to(&mut self, mut connection: Connection, ledger: &mut Ledger) {
        let is_home = connection.endpoint == HOME;
        if !is_home && connection.endpoint != self.endpoint {
            ledger.result.failovers += 1;
        }
        self.search = if is_home {
            std::future::pending().boxed()
        } else {
            self.dialer.return_home().boxed()
        };

        connection.numbers = ledger.sent()..ledger.sent();
        self.endpoint = connection.endpoint;
        self.owing = false;
        if let Some(left) = self.current.replace(connection) {
            self.previous = Some(left);
        }
    }

    /// Gives the requests that wait to the current replica, unless that has been silent for too
    /// long.
    fn send(&mut self, ledger: &mut Ledger, now: Instant) {
        let options = &self.dialer.options;
        let Some(current) = &mut self.current else {
            return;
        };
        if self.owing && now - current.heard > options.timeout {
            self.previous = self.current.take();
            self.search = self.dialer.fail_over(self.endpoint).boxed();
            return;
        }

        let room = options
            .max_in_flight()
            .saturating_sub(current.session.in_flight());
        let numbers = ledger.take_unsent(room);
        if numbers.is_empty() {
            return;
        }
        if !self.owing {
            self.owing = true;
            current.heard = now;
        }
        current.numbers.end = numbers.end;
        current.session.send(numbers);
    }

    fn on_current(&mut self, event: Event, ledger: &mut Ledger) {
        let current = self.current.as_mut().expect("it had an event");
        let heard_before = current.heard;
        if !current.enter(event, ledger) {
            self.current = None;
            self.search = self.dialer.fail_over(self.endpoint).boxed();
        } else if current.heard != heard_before {
            self.owing = current.session.in_flight() > 0;
        }
    }

    fn on_previous(&mut self, event: Event, ledger: &mut Ledger) {
        let previous = self.previous.as_mut().expect("it had an event");
        let is_open = previous.enter(event, ledger);
        if !is_open || previous.session.in_flight() == 0 {
            self.previous = None;
        }
    }
}

/// Sends during `span`, then waits for what is open.
pub(crate) async fn drive(
    dialer: &Dialer,
    first: Connection,
    span: Range<Instant>,
    ledger: &Mutex<Ledger>,
) {
    let mut arrivals = Arrivals::new(dialer, span.start);
    let mut failover = Failover::new(dialer, first, &mut ledger.lock());
    let mut timer = pin!(sleep_until(span.start));
    timer.as_mut().await;

    loop {
        let now = Instant::now();
        let wake = {
            let mut ledger = ledger.lock();
            ledger.expire(now);
            let next_due = arrivals.issue(&mut ledger, now, span.end);
            failover.send(&mut ledger, now);
            next_due.into_iter().chain(ledger.deadline()).min()
        };
        let Some(wake) = wake else { return };
        // A timer that goes off too early costs one idle turn, which is less than a reset at every
        // answer.
        if wake < timer.deadline() || timer.is_elapsed() {
            timer.as_mut().reset(wake);
        }

        tokio::select! {
            () = &mut timer => {}
            event = next_event(&mut failover.current) => {
                failover.on_current(event, &mut ledger.lock());
            }
            event = next_event(&mut failover.previous) => {
                failover.on_previous(event, &mut ledger.lock());
            }
            connection = &mut failover.search => failover.switch_to(connection, &mut ledger.lock()),
        }
    }
}
