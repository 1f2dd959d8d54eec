//! Running a request from blocking code, with its retries and its time limits.
//!
//! A slow server is told from a dead one by progress, and not by how long a request takes. The
//! blocking methods must not be called on a thread of a tokio runtime, where they would panic.

use std::future::pending;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use tokio::runtime::{self, Handle, Runtime};
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};

use super::fault::{Fault, FaultKind, Result, local_fault};
use super::options::NetworkOptions;

/// How often a request that waits looks at the progress counters.
const TICK: Duration = Duration::from_millis(50);
/// A silent server is probed after a quarter of the timeout, and that much is added to the timeout
/// for the probe's sake, up to this.
const MAX_GRACE: Duration = Duration::from_secs(1);
/// After this many retries, transfers that lost their connection go one at a time.
const RETRIES_IN_PARALLEL: usize = 2;
/// The pauses before the retries, in milliseconds. Their sum, 2.75 s, outlasts a server's restart
/// and is within the default timeout.
const PAUSES: [u64; 8] = [50, 100, 200, 400, 500, 500, 500, 500];
/// A server that answers with an error gets fewer retries, because the error may last, and then
/// each of several results waits for it in turn before the server is left alone.
const RETRIES_WHEN_BUSY: usize = 4;
/// Fewer bytes than this are not progress, since a proxy exchanges a few with the client even when
/// the server behind it is dead. An answer from the server counts as this many.
pub const MIN_PROGRESS_BYTES: u64 = 16 << 10;

/// The bytes sent and received so far, with [`MIN_PROGRESS_BYTES`] more for each answer.
#[derive(Clone, Debug, Default)]
pub struct Traffic {
    pub transfers: Arc<AtomicU64>,
    pub lookups: Arc<AtomicU64>,
}

/// Looks up a key that no result has. It must get through whichever other request is stuck.
pub type LivenessProbe = Box<dyn Fn() -> LocalBoxFuture<'static, Result<()>> + Send + Sync>;

pub struct Connection {
    pub options: Arc<NetworkOptions>,
    traffic: Traffic,
    probe: LivenessProbe,
    probe_lock: Mutex<()>,
    retry_lock: Mutex<()>,
    transfer_successes: AtomicU64,
    is_closed: watch::Sender<bool>,
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Connection {
    /// `open` is called inside the new runtime. It makes the protocol's client, which must count
    /// its traffic, and the probe.
    pub fn new<C>(
        options: Arc<NetworkOptions>,
        open: impl FnOnce(&Traffic) -> Result<(C, LivenessProbe)>,
    ) -> Result<(C, Connection)> {
        let runtime = (runtime::Builder::new_multi_thread().worker_threads(1))
            .thread_name("restamp-remote")
            .enable_all()
            .build()
            .map_err(local_fault)?;
        let traffic = Traffic::default();
        let (client, probe) = runtime.block_on(async { open(&traffic) })?;
        let connection = Connection {
            options,
            traffic,
            probe,
            probe_lock: Mutex::new(()),
            retry_lock: Mutex::new(()),
            transfer_successes: AtomicU64::new(0),
            is_closed: watch::Sender::new(false),
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        };
        Ok((client, connection))
    }

    /// Cancels every request, those under way and those to come.
    pub fn close(&self) {
        self.is_closed.send_replace(true);
    }

    pub fn is_closed(&self) -> bool {
        *self.is_closed.borrow()
    }

    /// Blocks until `work` ends or the connection is closed.
    pub fn block_on<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut is_closed = self.is_closed.subscribe();
        self.handle.block_on(async {
            tokio::select! {
                biased;
                _ = is_closed.wait_for(|it| *it) => Err(FaultKind::Cancelled.because("closed")),
                result = work => result,
            }
        })
    }

    /// Makes a small request with a small answer, within the time limit of a look-up.
    pub async fn lookup<T>(&self, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let mut backoff = Backoff::within(self.options.timeout);
        let retried = async {
            loop {
                match attempt().await {
                    Err(fault) => sleep(backoff.pause_after(&fault).ok_or(fault)?).await,
                    answer => return answer,
                }
            }
        };
        let limit = self.options.lookup_timeout;
        let too_slow = |_| Err(FaultKind::Slow.because(format!("no answer within {limit:?}")));
        self.while_alive(async { timeout(limit, retried).await.unwrap_or_else(too_slow) }).await
    }

    /// Makes a request that moves data. It may take any time while transfers make progress.
    pub fn transfer<T>(&self, attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let limit = self.options.transfer_timeout;
        self.block_on(self.while_alive(async {
            tokio::select! {
                biased;
                result = self.retry_transfer(attempt) => result,
                () = no_progress(limit, || self.traffic.transfers.load(Relaxed)) => {
                    Err(FaultKind::Stalled.because(format!("a transfer stalled for {limit:?}")))
                }
            }
        }))
    }

    /// Retries as `lookup` does, and also copes with a connection that breaks every few megabytes.
    ///
    /// Each break cuts all transfers short, so an unlucky one could use up its retries while others
    /// get through. Any transfer's success therefore resets the count. If none succeeds, because
    /// they share too few bytes among too many, they take turns.
    async fn retry_transfer<T>(&self, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let limit = self.options.timeout;
        let mut backoff = Backoff::within(limit);
        let mut successes = self.transfer_successes.load(Relaxed);
        let mut turn = None;
        loop {
            let fault = match attempt().await {
                Err(fault) => fault,
                answer => {
                    self.transfer_successes.fetch_add(1, Relaxed);
                    return answer;
                }
            };
            drop(turn.take());
            let was_cut = fault.kind == FaultKind::Disconnected;
            let before = mem::replace(&mut successes, self.transfer_successes.load(Relaxed));
            if was_cut && successes > before {
                backoff = Backoff::within(limit);
            }
            sleep(backoff.pause_after(&fault).ok_or(fault)?).await;
            if was_cut && backoff.retries > RETRIES_IN_PARALLEL {
                // The wait is bounded, since the holder may be the upload of a huge file.
                turn = timeout(limit, self.retry_lock.lock()).await.ok();
            }
        }
    }

    /// Runs `request`, and fails with [`FaultKind::Down`] if the server as a whole stops answering.
    async fn while_alive<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let diagnosed = async {
            let fault = match request.await {
                Ok(answer) => return Ok(answer),
                Err(fault) => fault,
            };
            let may_be_down = fault.kind.is_unreachable()
                || matches!(fault.kind, FaultKind::Slow | FaultKind::Stalled);
            if may_be_down && !self.probe().await {
                return Err(Fault { kind: FaultKind::Down, ..fault });
            }
            Err(fault)
        };
        let limit = self.options.timeout;
        let silence = limit + (limit / 4).min(MAX_GRACE);
        tokio::select! {
            biased;
            result = diagnosed => result,
            () = self.probe_when_quiet() => pending().await,
            () = no_progress(silence, || self.progress()) => {
                Err(FaultKind::Down.because(format!("no answer within {limit:?}")))
            }
        }
    }

    fn progress(&self) -> u64 {
        self.traffic.lookups.load(Relaxed) + self.traffic.transfers.load(Relaxed)
    }

    /// Gives a live server something to answer, which then counts as progress. It never returns.
    async fn probe_when_quiet(&self) {
        loop {
            no_progress(self.options.timeout / 4, || self.progress()).await;
            // One probe speaks for all the requests that wait.
            if let Ok(_lock) = self.probe_lock.try_lock() {
                self.probe().await;
            }
        }
    }

    /// Whether the server answers.
    async fn probe(&self) -> bool {
        let answer = timeout(self.options.timeout, (self.probe)()).await;
        answer.is_ok_and(|answer| !answer.is_err_and(|fault| fault.kind.is_unreachable()))
    }
}

struct Backoff {
    retries: usize,
    time_left: Duration,
}

impl Backoff {
    /// The pauses will add up to less than `timeout`.
    fn within(timeout: Duration) -> Backoff {
        Backoff { retries: 0, time_left: timeout }
    }

    /// Returns how long to wait before the next attempt, or `None` to give up.
    fn pause_after(&mut self, fault: &Fault) -> Option<Duration> {
        let pauses = match fault.kind {
            FaultKind::Disconnected | FaultKind::Unavailable => &PAUSES[..],
            FaultKind::Busy => &PAUSES[..RETRIES_WHEN_BUSY],
            _ => return None,
        };
        let pause = Duration::from_millis(*pauses.get(self.retries)?);
        let pause = pause.max(fault.retry_delay.unwrap_or_default());
        self.time_left = self.time_left.checked_sub(pause).filter(|left| !left.is_zero())?;
        self.retries += 1;
        Some(pause)
    }
}

/// Returns once `counter` has shown no progress for `limit`.
///
/// Time is counted in ticks and not read from a clock. Otherwise a process that was suspended or
/// starved would wake up and blame the server for the time in which it did not listen.
async fn no_progress(limit: Duration, counter: impl Fn() -> u64) {
    let mut mark = counter();
    let mut idle = Duration::ZERO;
    loop {
        sleep(TICK).await;
        idle += TICK;
        if counter() - mark >= MIN_PROGRESS_BYTES {
            mark = counter();
            idle = Duration::ZERO;
        } else if idle >= limit {
            return;
        }
    }
}

impl Drop for Connection {
    /// Dropping a runtime would wait for a hung DNS query, and panic inside a caller's runtime.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
