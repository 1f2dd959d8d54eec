//! Whether the server is worth asking: connecting late, giving up, and trying again.

use std::collections::HashSet;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

use super::digest::Sha256;
use super::fault::{Fault, Kind, Result};
use super::server::Server;
use super::settings::Settings;
use crate::parallel::threads::lock;

/// How many results in a row may go wrong.
const PATIENCE: u32 = 5;
const MAX_PAUSE_FACTOR: u32 = 8;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Direction {
    Download,
    Upload,
}

pub struct Session {
    pub settings: Arc<Settings>,
    /// Held while connecting, so that all who need the server wait for one attempt.
    connecting: Mutex<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    server: Option<Arc<Server>>,
    pause: Option<Pause>,
    /// For each direction, the results in a row that went wrong.
    failures: [u32; 2],
    warned: HashSet<Topic>,
}

struct Pause {
    scope: Scope,
    /// Dropping it ends the thread that waits to try again.
    _waiter: mpsc::Sender<()>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Scope {
    Uploads,
    Everything,
}

/// Each is worth one warning.
#[derive(PartialEq, Eq, Hash)]
enum Topic {
    Pause(Scope),
    Result(Direction, Kind),
}

impl Session {
    pub fn new(settings: Settings) -> Arc<Session> {
        let settings = Arc::new(settings);
        Arc::new(Session { settings, connecting: Mutex::default(), state: Mutex::default() })
    }

    pub fn is_paused(&self, direction: Direction) -> bool {
        let state = lock(&self.state);
        let scope = state.pause.as_ref().map(|pause| pause.scope);
        scope.is_some_and(|scope| scope == Scope::Everything || direction == Direction::Upload)
    }

    /// Does `work`, which `subject` names, unless the server is being left alone. The error is a
    /// warning that has not been given yet, and any other failure is `None`.
    pub fn attempt<T>(
        self: &Arc<Self>,
        direction: Direction,
        subject: &str,
        work: impl FnOnce(&Server) -> Result<T>,
    ) -> std::result::Result<Option<T>, String> {
        let Some(server) = self.server(direction)? else { return Ok(None) };
        let fault = match work(&server) {
            Ok(done) => {
                lock(&self.state).failures[direction as usize] = 0;
                return Ok(Some(done));
            }
            Err(fault) => fault,
        };
        let mut state = lock(&self.state);
        // Otherwise another thread has given up on it, and has said so.
        let is_current = state.server.as_ref().is_some_and(|it| Arc::ptr_eq(it, &server));
        if !is_current || fault.kind == Kind::Moot {
            return Ok(None);
        }
        let failures = &mut state.failures[direction as usize];
        *failures += u32::from(fault.kind == Kind::Wrong);
        let is_hopeless = *failures >= PATIENCE || fault.kind == Kind::Refused;
        let topic = match direction {
            _ if fault.kind == Kind::Down => Topic::Pause(Scope::Everything),
            Direction::Download if is_hopeless => Topic::Pause(Scope::Everything),
            Direction::Upload if is_hopeless => Topic::Pause(Scope::Uploads),
            _ => Topic::Result(direction, fault.kind),
        };
        self.react(&mut state, topic, subject, &fault)
    }

    fn server(
        self: &Arc<Self>,
        direction: Direction,
    ) -> std::result::Result<Option<Arc<Server>>, String> {
        let _connecting = lock(&self.connecting);
        let known = lock(&self.state).server.clone();
        if self.is_paused(direction) {
            return Ok(None);
        }
        if known.is_some() {
            return Ok(known);
        }
        let connected = Server::connect(self.settings.clone());
        let mut state = lock(&self.state);
        match connected {
            Ok(server) => Ok(Some(state.server.insert(Arc::new(server)).clone())),
            Err(fault) => self.react(&mut state, Topic::Pause(Scope::Everything), "", &fault),
        }
    }

    fn react<T>(
        self: &Arc<Self>,
        state: &mut State,
        topic: Topic,
        subject: &str,
        fault: &Fault,
    ) -> std::result::Result<Option<T>, String> {
        let effect = match topic {
            Topic::Pause(Scope::Everything) => "is left alone for now".into(),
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

    fn pause(self: &Arc<Self>, state: &mut State, scope: Scope) {
        if let Some(server) = state.server.take_if(|_| scope == Scope::Everything) {
            server.connection.close();
        }
        let (sender, receiver) = mpsc::channel();
        state.pause = Some(Pause { scope, _waiter: sender });
        let (session, settings) = (Arc::downgrade(self), self.settings.clone());
        // With no thread the pause lasts, which is safe.
        let _ = thread::Builder::new()
            .name("restamp-remote".into())
            .spawn(move || try_again_later(&session, &settings, &receiver));
    }
}

/// Ends a pause once the server answers again. No task waits for this, so that a dead server is paid
/// for once however long the run.
fn try_again_later(session: &Weak<Session>, settings: &Arc<Settings>, pause: &mpsc::Receiver<()>) {
    let mut factor = 1;
    let server = loop {
        if pause.recv_timeout(settings.options.retry_after * factor)
            != Err(RecvTimeoutError::Timeout)
        {
            return;
        }
        // A look-up too, since a proxy may answer for capabilities with nothing behind it.
        match Server::connect(settings.clone()) {
            Ok(server) if server.get_result(Sha256::of(b"restamp")).is_ok() => break server,
            _ => factor = (2 * factor).min(MAX_PAUSE_FACTOR),
        }
    };
    let Some(session) = session.upgrade() else { return };
    let mut state = lock(&session.state);
    if pause.try_recv() == Err(mpsc::TryRecvError::Empty) {
        (state.server, state.pause, state.failures) = (Some(Arc::new(server)), None, [0; 2]);
        state.warned.remove(&Topic::Pause(Scope::Everything));
    }
}
