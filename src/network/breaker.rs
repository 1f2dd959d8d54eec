//! A circuit breaker: it pauses the use of a failing server, and resumes once the server answers.

use std::collections::HashSet;
use std::panic::{self, AssertUnwindSafe};
use std::sync::mpsc::{self, RecvTimeoutError, TryRecvError};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use super::fault::{Fault, FaultKind, Result};
use super::options::NetworkOptions;
use super::server::Server;
use crate::parallel::threads::lock;

/// A direction is paused once its failures in a row add up to this penalty.
const MAX_PENALTY: u32 = 5;
const MAX_PAUSE_FACTOR: u32 = 8;
/// A shorter value is no secret, and hiding it would garble every message.
const MIN_SECRET_BYTES: usize = 4;
const MAX_CAUSE_CHARS: usize = 500;

/// The penalty for a failed result grows with the time that it cost, and with the odds that the
/// next result will fail too.
fn penalty(kind: FaultKind) -> u32 {
    match kind {
        FaultKind::Down | FaultKind::Refused | FaultKind::Stalled => MAX_PENALTY,
        FaultKind::Disconnected | FaultKind::Unavailable | FaultKind::Slow => 3,
        FaultKind::Busy | FaultKind::Failed => 1,
        FaultKind::TooLarge
        | FaultKind::NotFound
        | FaultKind::Unshareable
        | FaultKind::Local
        | FaultKind::Cancelled => 0,
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Direction {
    Download,
    Upload,
}

pub struct Breaker {
    pub name: String,
    pub options: Arc<NetworkOptions>,
    /// The longest comes first, or hiding a part of a secret would leave the rest of it to be seen.
    secrets: Vec<String>,
    connect: Box<dyn Fn() -> Result<Arc<dyn Server>> + Send + Sync>,
    state: Mutex<BreakerState>,
}

#[derive(Default)]
struct BreakerState {
    server: Option<Arc<dyn Server>>,
    pause: Option<Pause>,
    /// For each direction, the sum of the penalties since its last success.
    penalties: [u32; 2],
    /// Whether a pause has ended and nothing has succeeded since.
    is_on_trial: bool,
    warned: HashSet<WarningTopic>,
}

struct Pause {
    scope: Scope,
    /// Dropping this sender ends the thread that waits to try the server again.
    _waiter: mpsc::Sender<()>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Scope {
    /// The server refuses or fails uploads. Downloads go on.
    Uploads,
    /// The server refuses or fails downloads, so it is not used at all.
    Everything,
    /// The server is down. It is not used at all, and uploads wait for its return.
    Outage,
}

/// Each topic gets one warning.
#[derive(PartialEq, Eq, Hash)]
enum WarningTopic {
    Pause(Scope),
    Result(Direction, FaultKind),
}

impl BreakerState {
    fn scope(&self) -> Option<Scope> {
        self.pause.as_ref().map(|pause| pause.scope)
    }

    fn is_paused(&self, direction: Direction) -> bool {
        self.scope().is_some_and(|scope| scope != Scope::Uploads || direction == Direction::Upload)
    }
}

impl Breaker {
    /// Warnings call the server `name`. None shows one of `secrets`, a header's value, or the last
    /// word of either, which is the token in `Bearer TOKEN`. `connect` makes the server anew, and
    /// must send nothing.
    pub fn new<S: Server + 'static>(
        name: String,
        options: NetworkOptions,
        secrets: &[&str],
        connect: impl Fn(Arc<NetworkOptions>) -> Result<S> + Send + Sync + 'static,
    ) -> Breaker {
        let values =
            options.headers.iter().map(|(_, value)| &value[..]).chain(secrets.iter().copied());
        let mut secrets: Vec<_> = values
            .flat_map(|value| [value.trim()].into_iter().chain(value.split_whitespace().last()))
            .filter(|secret| secret.len() >= MIN_SECRET_BYTES)
            .map(String::from)
            .collect();
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        let options = Arc::new(options);
        let given = options.clone();
        let connect = Box::new(move || Ok(Arc::new(connect(given.clone())?) as _));
        Breaker { name, options, secrets, connect, state: Mutex::default() }
    }

    pub fn is_paused(&self, direction: Direction) -> bool {
        lock(&self.state).is_paused(direction)
    }

    pub fn is_down(&self) -> bool {
        lock(&self.state).scope() == Some(Scope::Outage)
    }

    /// Does `work`, which `subject` names, unless `direction` is paused. A failure is returned as
    /// the text of a warning, or as `None` if a warning has already covered it.
    pub fn attempt<T>(
        self: &Arc<Self>,
        direction: Direction,
        subject: &str,
        work: impl FnOnce(&dyn Server) -> Result<T>,
    ) -> Result<Option<T>, String> {
        let mut state = lock(&self.state);
        if state.is_paused(direction) {
            return Ok(None);
        }
        let server = match state.server.clone().map_or_else(&self.connect, Ok) {
            Ok(server) => state.server.insert(server).clone(),
            Err(fault) => {
                return self.react(&mut state, WarningTopic::Pause(Scope::Everything), "", &fault);
            }
        };
        drop(state);
        // A client library may panic on what a server sends, and the run would then wait for ever
        // for the upload's thread.
        let done = panic::catch_unwind(AssertUnwindSafe(|| work(&*server)));
        let done = done.unwrap_or_else(|_| Err(FaultKind::Refused.because("its client panicked")));

        let mut state = lock(&self.state);
        let fault = match done {
            Ok(done) => {
                state.penalties[direction as usize] = 0;
                state.is_on_trial = false;
                return Ok(Some(done));
            }
            Err(fault) => fault,
        };
        // If the connection is closed, another thread has given up on the server and warned of it.
        if server.connection().is_closed() || fault.kind == FaultKind::Cancelled {
            return Ok(None);
        }
        state.penalties[direction as usize] += penalty(fault.kind);
        let must_pause = state.penalties[direction as usize] >= MAX_PENALTY;
        let topic = match direction {
            _ if fault.kind == FaultKind::Down => WarningTopic::Pause(Scope::Outage),
            Direction::Download if must_pause => WarningTopic::Pause(Scope::Everything),
            Direction::Upload if must_pause => WarningTopic::Pause(Scope::Uploads),
            _ => WarningTopic::Result(direction, fault.kind),
        };
        self.react(&mut state, topic, subject, &fault)
    }

    fn react<T>(
        self: &Arc<Self>,
        state: &mut BreakerState,
        topic: WarningTopic,
        subject: &str,
        fault: &Fault,
    ) -> Result<Option<T>, String> {
        let effect = match topic {
            WarningTopic::Pause(Scope::Uploads) => "gets no uploads for now".into(),
            WarningTopic::Pause(_) => "is left alone for now".into(),
            WarningTopic::Result(Direction::Download, _) => format!("did not give {subject}"),
            WarningTopic::Result(Direction::Upload, _) => format!("did not get {subject}"),
        };
        if let WarningTopic::Pause(scope) = topic {
            self.pause(state, scope);
        }
        if !state.warned.insert(topic) {
            return Ok(None);
        }
        Err(format!("{} {effect}: {}", self.name, self.scrub(&fault.cause)))
    }

    /// Makes text from a server fit to show: one short line, with no secret that it echoed.
    fn scrub(&self, text: &str) -> String {
        let hide = |text: String, secret| text.replace(secret, "<hidden>");
        let text = self.secrets.iter().fold(text.to_owned(), hide);
        let shown = text.chars().take(MAX_CAUSE_CHARS);
        shown.map(|it| if it.is_control() { ' ' } else { it }).collect()
    }

    fn pause(self: &Arc<Self>, state: &mut BreakerState, scope: Scope) {
        // A pause of uploads must not replace a wider one, or downloads would resume untested.
        if scope == Scope::Uploads && state.pause.is_some() {
            return;
        }
        if let Some(server) = state.server.take_if(|_| scope != Scope::Uploads) {
            server.connection().close();
        }
        // A server that went down again straight after its return gets the longer pause. Otherwise
        // tasks would wait for it every few seconds.
        let options = &self.options;
        let is_new_outage = scope == Scope::Outage && !state.is_on_trial;
        let delay = if is_new_outage { options.retry_after_outage } else { options.retry_after };
        let (sender, receiver) = mpsc::channel();
        state.pause = Some(Pause { scope, _waiter: sender });
        let breaker = Arc::downgrade(self);
        // If no thread can be started the pause lasts, which is safe.
        let _ = thread::Builder::new()
            .name("restamp-remote".into())
            .spawn(move || resume_when_healthy(&breaker, delay, &receiver));
    }
}

/// Ends a pause once the server answers a look-up. No task waits for this, so that a dead server
/// delays a run only once, however long the run is.
fn resume_when_healthy(breaker: &Weak<Breaker>, mut delay: Duration, pause: &mpsc::Receiver<()>) {
    while pause.recv_timeout(delay) == Err(RecvTimeoutError::Timeout) {
        let Some(breaker) = breaker.upgrade() else { return };
        delay = (2 * delay).min(MAX_PAUSE_FACTOR * breaker.options.retry_after);
        let Ok(server) = (breaker.connect)() else { continue };
        if server.look_up_nothing().is_err() {
            continue;
        }
        let mut state = lock(&breaker.state);
        // A closed channel means that a newer pause has replaced this one, and has its own thread.
        if pause.try_recv() == Err(TryRecvError::Empty) {
            state.server = Some(server);
            state.pause = None;
            state.penalties = [0; 2];
            state.is_on_trial = true;
            state.warned.remove(&WarningTopic::Pause(Scope::Outage));
            state.warned.remove(&WarningTopic::Pause(Scope::Everything));
        }
        return;
    }
}
