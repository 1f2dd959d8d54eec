//! A circuit breaker: it pauses the use of a failing server, and resumes once the server answers.

use std::collections::HashSet;
use std::sync::mpsc::{self, RecvTimeoutError, TryRecvError};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use uuid::Uuid;

use crate::parallel::threads::lock;
use crate::remote::config::Settings;
use crate::remote::digest::Sha256;
use crate::remote::fault::{Fault, Kind, Result};
use crate::remote::protocol::{Client, Server, random_id};

/// A direction is paused once its failures in a row add up to this penalty.
const MAX_PENALTY: u32 = 5;
const MAX_PAUSE_FACTOR: u32 = 8;

/// The penalty for a failed result grows with the time that it cost, and with the odds that the
/// next result will fail too.
fn penalty(kind: Kind) -> u32 {
    match kind {
        Kind::Down | Kind::Refused | Kind::Stalled => MAX_PENALTY,
        Kind::Disconnected | Kind::Unavailable | Kind::Slow => 3,
        Kind::Busy | Kind::Failed => 1,
        Kind::TooLarge | Kind::NotFound | Kind::Unshareable | Kind::Local | Kind::Cancelled => 0,
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Direction {
    Download,
    Upload,
}

pub struct Breaker {
    pub settings: Arc<Settings>,
    invocation_id: Uuid,
    state: Mutex<BreakerState>,
}

#[derive(Default)]
struct BreakerState {
    server: Option<Arc<Server>>,
    pause: Option<Pause>,
    /// For each direction, the sum of the penalties since its last success.
    penalties: [u32; 2],
    /// Whether a pause has ended and nothing has succeeded since.
    is_on_trial: bool,
    warned: HashSet<Topic>,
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
enum Topic {
    Pause(Scope),
    Result(Direction, Kind),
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
    pub fn new(settings: Settings) -> Arc<Breaker> {
        let settings = Arc::new(settings);
        Arc::new(Breaker { settings, invocation_id: random_id(), state: Mutex::default() })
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
        work: impl FnOnce(&Server) -> Result<T>,
    ) -> std::result::Result<Option<T>, String> {
        let mut state = lock(&self.state);
        if state.is_paused(direction) {
            return Ok(None);
        }
        let server = match state.server.clone().map_or_else(|| self.new_server(), Ok) {
            Ok(server) => state.server.insert(server).clone(),
            Err(fault) => {
                return self.react(&mut state, Topic::Pause(Scope::Everything), "", &fault);
            }
        };
        drop(state);
        let done = work(&server);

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
        if server.connection.is_closed() || fault.kind == Kind::Cancelled {
            return Ok(None);
        }
        state.penalties[direction as usize] += penalty(fault.kind);
        let must_pause = state.penalties[direction as usize] >= MAX_PENALTY;
        let topic = match direction {
            _ if fault.kind == Kind::Down => Topic::Pause(Scope::Outage),
            Direction::Download if must_pause => Topic::Pause(Scope::Everything),
            Direction::Upload if must_pause => Topic::Pause(Scope::Uploads),
            _ => Topic::Result(direction, fault.kind),
        };
        self.react(&mut state, topic, subject, &fault)
    }

    fn new_server(&self) -> Result<Arc<Server>> {
        Server::new(self.settings.clone(), self.invocation_id).map(Arc::new)
    }

    fn react<T>(
        self: &Arc<Self>,
        state: &mut BreakerState,
        topic: Topic,
        subject: &str,
        fault: &Fault,
    ) -> std::result::Result<Option<T>, String> {
        let effect = match topic {
            Topic::Pause(Scope::Everything | Scope::Outage) => "is left alone for now".into(),
            Topic::Pause(Scope::Uploads) => "gets no uploads for now".into(),
            Topic::Result(Direction::Download, _) => format!("did not give {subject}"),
            Topic::Result(Direction::Upload, _) => format!("did not get {subject}"),
        };
        if let Topic::Pause(scope) = topic {
            self.pause(state, scope);
        }
        if !state.warned.insert(topic) {
            return Ok(None);
        }
        Err(format!("{} {effect}: {}", self.settings.address, self.settings.scrub(&fault.cause)))
    }

    fn pause(self: &Arc<Self>, state: &mut BreakerState, scope: Scope) {
        // A pause of uploads must not replace a wider one, or downloads would resume untested.
        if scope == Scope::Uploads && state.pause.is_some() {
            return;
        }
        if let Some(server) = state.server.take_if(|_| scope != Scope::Uploads) {
            server.connection.close();
        }
        // A server that went down again straight after its return gets the longer pause. Otherwise
        // tasks would wait for it every few seconds.
        let options = &self.settings.options;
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
        delay = (2 * delay).min(MAX_PAUSE_FACTOR * breaker.settings.options.retry_after);
        let Ok(server) = breaker.new_server() else { continue };
        if Client::new(&server, Sha256::of_no_action()).get_result().is_err() {
            continue;
        }
        let mut state = lock(&breaker.state);
        // A closed channel means that a newer pause has replaced this one, and has its own thread.
        if pause.try_recv() == Err(TryRecvError::Empty) {
            state.server = Some(server);
            state.pause = None;
            state.penalties = [0; 2];
            state.is_on_trial = true;
            state.warned.remove(&Topic::Pause(Scope::Outage));
            state.warned.remove(&Topic::Pause(Scope::Everything));
        }
        return;
    }
}
