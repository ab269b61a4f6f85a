//! One token, kept fresh.
//!
//! A hit reads `current` and the clocks, nothing else. All other work happens under `state`, which
//! is never held across an await. Fetches run as tasks of their own, so that a cancelled caller
//! cancels nothing; they hold the slot weakly and the slot aborts them when it is dropped.

use std::{
    panic::AssertUnwindSafe,
    sync::{Arc, Mutex, MutexGuard, PoisonError, Weak},
    time::Duration,
};

use arc_swap::ArcSwapOption;
use futures_util::FutureExt;
use tokio::{
    runtime::Handle,
    sync::watch,
    task::AbortHandle,
    time::{sleep, timeout},
};
use tracing::instrument::WithSubscriber;

use super::{
    lease::{Lease, backoff},
    supply::{Commons, Role, Search, Supplier},
};
use crate::{
    error::{Error, Persistence, Result, Stage},
    net::operation::Operation,
    time::{Moment, Time},
    token::Token,
};

/// The least time between fetches that no caller is waiting for, or that invalidation causes.
const PACE: Duration = Duration::from_secs(1);
/// How long a caller waits for a new attempt while an outage is known.
const OUTAGE_PATIENCE: Duration = Duration::from_secs(1);
/// After this long, a failure says nothing about the next attempt.
const OUTAGE_MEMORY: Duration = Duration::from_secs(120);
/// Hops end by their own deadline, with an error that names them. This lets that error win.
const GRACE: Duration = Duration::from_millis(500);
/// Timers stop while the machine sleeps, so long waits are cut up to look at the wall clock.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

type Outcome = Option<Result<Token>>;

pub(crate) struct Slot {
    current: ArcSwapOption<Lease>,
    /// The host's, kept at hand for hits.
    time: Time,
    state: Mutex<State>,
    supplier: Arc<dyn Supplier>,
    commons: Arc<Commons>,
    role: Role,
}

#[derive(Default)]
struct State {
    flight: Option<Flight>,
    outage: Option<Outage>,
    timer: Option<Task>,
    /// The last token held, even after it has been invalidated.
    previous: Option<Token>,
    /// Keeps an API that refuses every token from turning each request into an exchange.
    paced_until: Option<Moment>,
    pause_next: Duration,
}

struct Flight {
    outcome: watch::Receiver<Outcome>,
    /// A runtime that is no longer driven leaves its tasks neither finished nor dropped.
    abandon_at: Moment,
    _task: Task,
}

impl Flight {
    fn reports_to(&self, sender: &watch::Sender<Outcome>) -> bool {
        self.outcome.same_channel(&sender.subscribe())
    }
}

struct Outage {
    error: Error,
    failures: u32,
    retry_at: Moment,
}

struct Task(AbortHandle);

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

enum Next {
    Answer(Result<Token>),
    Wait {
        outcome: watch::Receiver<Outcome>,
        known_outage: Option<Error>,
    },
}

impl Slot {
    pub(crate) fn new(
        commons: &Arc<Commons>,
        role: Role,
        supplier: impl Supplier + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            current: ArcSwapOption::empty(),
            time: commons.host.time.clone(),
            state: Mutex::default(),
            supplier: Arc::new(supplier),
            commons: commons.clone(),
            role,
        })
    }

    #[inline]
    pub(crate) fn hit(&self) -> Option<Token> {
        let current = self.current.load();
        let held = current.as_ref()?;
        self.time
            .now()
            .is_before(held.renew_at)
            .then(|| held.token.clone())
    }

    /// The token that would be served now, without causing any work.
    pub(crate) fn peek(&self) -> Option<Token> {
        let current = self.current.load();
        let held = current.as_ref()?;
        self.time
            .now()
            .is_before(held.usable_until)
            .then(|| held.token.clone())
    }

    pub(crate) async fn get(self: &Arc<Self>) -> Result<Token> {
        // A round is lost only if the fetch died with another runtime, or its token went stale
        // before this task ran again.
        for _ in 0..3 {
            let (mut outcome, known_outage) = match self.advance() {
                Next::Answer(answer) => return answer,
                Next::Wait {
                    outcome,
                    known_outage,
                } => (outcome, known_outage),
            };
            let patience = if known_outage.is_some() {
                OUTAGE_PATIENCE
            } else {
                self.longest_flight()
            };
            let landed = async {
                let has_answer = |outcome: &Outcome| outcome.is_some() || self.peek().is_some();
                match outcome.wait_for(has_answer).await.ok()?.clone() {
                    Some(Ok(token)) => Some(Ok(token)),
                    failed_or_flying => self.peek().map(Ok).or(failed_or_flying),
                }
            };
            match (timeout(patience, landed).await, known_outage) {
                (Ok(Some(Ok(token))), _) if !token.expires_in().is_zero() => return Ok(token),
                (Ok(Some(Err(error))), _) | (Err(_), Some(error)) => return Err(error),
                _ => {}
            }
        }
        Err(Error::new("the fetch was cut off three times in a row")
            .at(Stage::Cache)
            .with_persistence(Persistence::Retried))
    }

    /// Forgets `token` if it is the one held, so that a late report cannot discard its successor.
    pub(crate) fn invalidate(&self, token: &Token) -> bool {
        let mut state = self.state();
        if !self
            .current
            .load()
            .as_ref()
            .is_some_and(|held| held.token.is(token))
        {
            return false;
        }
        let now = self.time.now();
        self.current.store(None);
        state.timer = None;
        state.pause_next = state
            .paced_until
            .map_or(Duration::ZERO, |until| now.until(until));
        state.paced_until = Some(now.plus(state.pause_next + PACE));
        true
    }

    /// Starts a fetch if one is due, and says what a caller gets.
    fn advance(self: &Arc<Self>) -> Next {
        let mut state = self.state();
        if let Some(token) = self.hit() {
            return Next::Answer(Ok(token));
        }
        let now = self.time.now();
        let running = state.flight.as_ref().filter(|flight| {
            flight.outcome.has_changed().is_ok() && now.is_before(flight.abandon_at)
        });
        let outcome = match (running, &state.outage) {
            (Some(flight), _) => Ok(flight.outcome.clone()),
            (None, Some(outage)) if now.is_before(outage.retry_at) => Err(outage.error.clone()),
            (None, _) => self.launch(&mut state, now),
        };
        let is_known = |outage: &&Outage| {
            self.role != Role::Intermediate
                && outage.error.is_transient()
                && now.is_before(outage.retry_at.plus(OUTAGE_MEMORY))
        };
        match (self.peek(), outcome) {
            (Some(token), _) => Next::Answer(Ok(token)),
            (None, Err(error)) => Next::Answer(Err(error)),
            (None, Ok(outcome)) => Next::Wait {
                outcome,
                known_outage: state
                    .outage
                    .as_ref()
                    .filter(is_known)
                    .map(|outage| outage.error.clone()),
            },
        }
    }

    fn launch(
        self: &Arc<Self>,
        state: &mut State,
        now: Moment,
    ) -> Result<watch::Receiver<Outcome>> {
        let runtime = Handle::try_current().map_err(|_| {
            Error::config("no Tokio runtime is running").with_fix(
                "call from within one, or use `Credentials::blocking` (feature `blocking`)",
            )
        })?;
        let pause = std::mem::take(&mut state.pause_next);
        let mut operation = Operation::start(&self.commons.host);
        operation.deadline += pause;
        let search = Search {
            supplier: self.supplier.clone(),
            commons: self.commons.clone(),
            role: self.role,
            operation,
            previous: state.previous.clone(),
        };
        let (sender, outcome) = watch::channel(None);
        let flight = Self::fly(Arc::downgrade(self), search, pause, sender);
        let task = Task(
            runtime
                .spawn(flight.with_current_subscriber())
                .abort_handle(),
        );
        let abandon_at = now.plus(self.longest_flight());
        state.flight = Some(Flight {
            outcome: outcome.clone(),
            abandon_at,
            _task: task,
        });
        self.postpone_renewal(abandon_at);
        Ok(outcome)
    }

    async fn fly(
        slot: Weak<Self>,
        search: Search,
        pause: Duration,
        sender: watch::Sender<Outcome>,
    ) {
        if !pause.is_zero() {
            sleep(pause).await;
        }
        let stand_in = |lease| {
            if let Some(slot) = slot.upgrade() {
                slot.serve_meanwhile(&sender, &lease);
            }
        };
        let searching = AssertUnwindSafe(search.run(stand_in)).catch_unwind();
        let result =
            match tokio::time::timeout_at(search.operation.deadline + GRACE, searching).await {
                Ok(Ok(result)) => result,
                Ok(Err(_panic)) => Err(Error::new("the provider or the transport panicked")),
                Err(_) => Err(search.operation.out_of_time().at(Stage::Cache)),
            };
        if let Some(slot) = slot.upgrade() {
            slot.land(&sender, result);
        }
    }

    /// Releases the waiting callers with a token that the flight has come across.
    fn serve_meanwhile(&self, sender: &watch::Sender<Outcome>, lease: &Lease) {
        let mut state = self.state();
        let Some(flight) = state
            .flight
            .as_ref()
            .filter(|flight| flight.reports_to(sender))
        else {
            return;
        };
        let is_spent = state
            .previous
            .as_ref()
            .is_some_and(|last| last.expose() == lease.token.expose());
        if self.peek().is_none() && !is_spent {
            self.current
                .store(Some(lease.postponed(flight.abandon_at).into()));
            state.previous = Some(lease.token.clone());
            sender.send_replace(None);
        }
    }

    fn land(self: &Arc<Self>, sender: &watch::Sender<Outcome>, result: Result<Lease>) {
        let mut state = self.state();
        // An abandoned flight may still get here. Its successor owns the state now.
        if state
            .flight
            .take_if(|flight| flight.reports_to(sender))
            .is_none()
        {
            return;
        }
        match &result {
            Ok(lease) => {
                self.current.store(Some(lease.clone().into()));
                state.previous = Some(lease.token.clone());
                state.outage = None;
            }
            Err(error) => state.outage = Some(self.back_off(state.outage.as_ref(), error)),
        }
        // With no token left to keep alive, the next caller restarts the work.
        let held = self
            .current
            .load_full()
            .filter(|_| self.role != Role::Intermediate && self.peek().is_some());
        state.timer = held.map(|held| {
            let waking = Self::wake(Arc::downgrade(self), self.time.clone(), held.renew_at);
            Task(tokio::spawn(waking.with_current_subscriber()).abort_handle())
        });
        sender.send_replace(Some(result.map(|lease| lease.token)));
    }

    fn back_off(&self, earlier: Option<&Outage>, error: &Error) -> Outage {
        let failures = earlier.map_or(1, |outage| outage.failures.saturating_add(1));
        let (now, wait) = (self.time.now(), backoff(failures, error));
        if self.peek().is_some() {
            tracing::warn!(stage = %error.stage(), cause = error.message(), "renewal failed; the current token is still valid");
        }
        self.postpone_renewal(now.plus(wait.max(PACE)));
        Outage {
            error: error.clone(),
            failures,
            retry_at: now.plus(wait),
        }
    }

    async fn wake(slot: Weak<Self>, time: Time, due: Moment) {
        sleep(PACE).await;
        while time.now().is_before(due) {
            sleep(time.now().until(due).min(LONGEST_SLEEP)).await;
        }
        if let Some(slot) = slot.upgrade() {
            slot.advance();
        }
    }

    /// Keeps callers on the lock-free path while a fetch runs or backs off.
    fn postpone_renewal(&self, until: Moment) {
        if let Some(held) = self.current.load_full() {
            self.current.store(Some(held.postponed(until).into()));
        }
    }

    fn longest_flight(&self) -> Duration {
        self.commons.host.timeout + PACE + 2 * GRACE
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
