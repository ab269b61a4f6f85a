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
use futures_util::{FutureExt, future::BoxFuture};
use tokio::{
    runtime::Handle,
    sync::watch,
    task::AbortHandle,
    time::{sleep, timeout},
};
use tracing::instrument::WithSubscriber;

use super::schedule;
use crate::{
    Error, Stage, Token,
    error::{Persistence, Result},
    net::{Host, Operation},
    time::Moment,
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

pub(crate) type Fetch = Box<dyn Fn(Operation) -> BoxFuture<'static, Result<Token>> + Send + Sync>;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    /// Users wait for this token, so a timer renews it.
    Final,
    /// Only another fetch needs it, and that already runs in the background.
    Intermediate,
}

pub(crate) struct Slot {
    current: ArcSwapOption<Held>,
    state: Mutex<State>,
    fetch: Fetch,
    host: Arc<Host>,
    role: Role,
}

#[derive(Clone)]
struct Held {
    token: Token,
    /// Until then there is nothing to do but serve the token. Never after `usable_until`.
    review_at: Moment,
    usable_until: Moment,
}

#[derive(Default)]
struct State {
    flight: Option<Flight>,
    outage: Option<Outage>,
    timer: Option<Task>,
    /// Keeps an API that refuses every token from turning each request into an exchange.
    paced_until: Option<Moment>,
    pause_next: Duration,
}

struct Flight {
    outcome: watch::Receiver<Option<Result<Token>>>,
    /// A runtime that is no longer driven leaves its tasks neither finished nor dropped.
    abandon_at: Moment,
    _task: Task,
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
    Wait { outcome: watch::Receiver<Option<Result<Token>>>, known_outage: Option<Error> },
}

impl Slot {
    pub(crate) fn new(host: &Arc<Host>, role: Role, fetch: Fetch) -> Arc<Self> {
        Arc::new(Self {
            current: ArcSwapOption::empty(),
            state: Mutex::default(),
            fetch,
            host: host.clone(),
            role,
        })
    }

    #[inline]
    pub(crate) fn hit(&self) -> Option<Token> {
        let current = self.current.load();
        let held = current.as_ref()?;
        self.host.time.now().is_before(held.review_at).then(|| held.token.clone())
    }

    /// The token that would be served now, without causing any work.
    pub(crate) fn peek(&self) -> Option<Token> {
        let current = self.current.load();
        let held = current.as_ref()?;
        self.host.time.now().is_before(held.usable_until).then(|| held.token.clone())
    }

    pub(crate) async fn get(self: &Arc<Self>) -> Result<Token> {
        // A round is lost only if the fetch died with another runtime, or its token went stale
        // before this task ran again.
        for _ in 0..3 {
            let (mut outcome, known_outage) = match self.advance() {
                Next::Answer(answer) => return answer,
                Next::Wait { outcome, known_outage } => (outcome, known_outage),
            };
            let patience = if known_outage.is_some() { OUTAGE_PATIENCE } else { self.longest_flight() };
            let landed = async { outcome.wait_for(Option::is_some).await.ok()?.clone() };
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
        if !self.current.load().as_ref().is_some_and(|held| held.token.is(token)) {
            return false;
        }
        let now = self.host.time.now();
        self.current.store(None);
        state.timer = None;
        state.pause_next = state.paced_until.map_or(Duration::ZERO, |until| now.until(until));
        state.paced_until = Some(now.plus(state.pause_next + PACE));
        true
    }

    /// Starts a fetch if one is due, and says what a caller gets.
    fn advance(self: &Arc<Self>) -> Next {
        let mut state = self.state();
        if let Some(token) = self.hit() {
            return Next::Answer(Ok(token));
        }
        let now = self.host.time.now();
        let running = state
            .flight
            .as_ref()
            .filter(|flight| flight.outcome.has_changed().is_ok() && now.is_before(flight.abandon_at));
        let outcome = match (running, &state.outage) {
            (Some(flight), _) => Ok(flight.outcome.clone()),
            (None, Some(outage)) if now.is_before(outage.retry_at) => Err(outage.error.clone()),
            (None, _) => self.launch(&mut state, now),
        };
        let is_known = |outage: &&Outage| {
            self.role == Role::Final
                && outage.error.is_transient()
                && now.is_before(outage.retry_at.plus(OUTAGE_MEMORY))
        };
        match (self.peek(), outcome) {
            (Some(token), _) => Next::Answer(Ok(token)),
            (None, Err(error)) => Next::Answer(Err(error)),
            (None, Ok(outcome)) => Next::Wait {
                outcome,
                known_outage: state.outage.as_ref().filter(is_known).map(|outage| outage.error.clone()),
            },
        }
    }

    fn launch(
        self: &Arc<Self>,
        state: &mut State,
        now: Moment,
    ) -> Result<watch::Receiver<Option<Result<Token>>>> {
        let runtime = Handle::try_current().map_err(|_| {
            Error::config("no Tokio runtime is running")
                .with_fix("call from within one, or use `Credentials::blocking` (feature `blocking`)")
        })?;
        let pause = std::mem::take(&mut state.pause_next);
        let mut operation = Operation::start(&self.host);
        operation.deadline += pause;
        let fetching = AssertUnwindSafe((self.fetch)(operation.clone())).catch_unwind();
        let (sender, outcome) = watch::channel(None);
        let slot = Arc::downgrade(self);
        let flight = async move {
            if !pause.is_zero() {
                sleep(pause).await;
            }
            let result = match tokio::time::timeout_at(operation.deadline + GRACE, fetching).await {
                Ok(Ok(result)) => result,
                Ok(Err(_panic)) => Err(Error::new("the provider or the transport panicked")),
                Err(_) => Err(operation.out_of_time().at(Stage::Cache)),
            };
            if let Some(slot) = slot.upgrade() {
                slot.land(&sender, result);
            }
        };
        let task = Task(runtime.spawn(flight.with_current_subscriber()).abort_handle());
        let abandon_at = now.plus(self.longest_flight());
        state.flight = Some(Flight { outcome: outcome.clone(), abandon_at, _task: task });
        self.postpone_review(abandon_at);
        Ok(outcome)
    }

    fn land(self: &Arc<Self>, sender: &watch::Sender<Option<Result<Token>>>, result: Result<Token>) {
        let mut state = self.state();
        // An abandoned flight may still get here. Its successor owns the state now.
        if state.flight.take_if(|flight| flight.outcome.same_channel(&sender.subscribe())).is_none() {
            return;
        }
        let now = self.host.time.now();
        match &result {
            Ok(token) => {
                let held = Held {
                    token: token.clone(),
                    review_at: schedule::renew_at(token, now),
                    usable_until: schedule::usable_until(token, now),
                };
                self.current.store(Some(held.into()));
                state.outage = None;
            }
            Err(error) => {
                let failures = state.outage.as_ref().map_or(1, |outage| outage.failures.saturating_add(1));
                let wait = schedule::backoff(failures, error);
                if self.peek().is_some() {
                    tracing::warn!(stage = %error.stage(), cause = error.message(), "renewal failed; the current token is still valid");
                }
                self.postpone_review(now.plus(wait.max(PACE)));
                state.outage = Some(Outage { error: error.clone(), failures, retry_at: now.plus(wait) });
            }
        }
        // With no token left to keep alive, the next caller restarts the work.
        let review_at = self
            .current
            .load()
            .as_ref()
            .map(|held| held.review_at)
            .filter(|_| self.role == Role::Final && self.peek().is_some());
        state.timer = review_at.map(|due| {
            Task(
                tokio::spawn(
                    Self::wake(Arc::downgrade(self), self.host.clone(), due).with_current_subscriber(),
                )
                .abort_handle(),
            )
        });
        sender.send_replace(Some(result));
    }

    async fn wake(slot: Weak<Self>, host: Arc<Host>, due: Moment) {
        sleep(PACE).await;
        while host.time.now().is_before(due) {
            sleep(host.time.now().until(due).min(LONGEST_SLEEP)).await;
        }
        if let Some(slot) = slot.upgrade() {
            slot.advance();
        }
    }

    /// Keeps callers on the lock-free path while a fetch runs or backs off.
    fn postpone_review(&self, until: Moment) {
        if let Some(held) = self.current.load_full() {
            self.current.store(Some(Arc::new(Held {
                review_at: until.min(held.usable_until),
                ..Held::clone(&held)
            })));
        }
    }

    fn longest_flight(&self) -> Duration {
        self.host.timeout + PACE + 2 * GRACE
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
