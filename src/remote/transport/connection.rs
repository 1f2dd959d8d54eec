//! Running a request from blocking code, with its retries and its time limits.
//!
//! The blocking methods must not be called on a thread of a tokio runtime, where they would panic.

use std::future::pending;
use std::mem;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::runtime::{self, Handle, Runtime};
use tokio::sync::{Mutex, watch};
use tokio::time::{sleep, timeout};
use tonic::metadata::MetadataMap;
use tonic::{Extensions, Request};

use super::backoff::Backoff;
use super::channel::{Channel, MIN_PROGRESS_BYTES};
use crate::remote::api::{self, action_cache_client::ActionCacheClient};
use crate::remote::config::Settings;
use crate::remote::digest::Sha256;
use crate::remote::fault::{Fault, Kind, Result, innermost};

/// How often a request that waits looks at the progress counters.
const TICK: Duration = Duration::from_millis(50);
/// A silent server is probed after a quarter of the timeout, and that much is added to the timeout
/// for the probe's sake, up to this.
const MAX_GRACE: Duration = Duration::from_secs(1);
/// After this many retries, transfers that lost their connection go one at a time.
const RETRIES_IN_PARALLEL: usize = 2;

pub struct Connection {
    pub settings: Arc<Settings>,
    /// Look-ups have their own channel, so that they do not queue behind blobs.
    pub lookups: Channel,
    pub transfers: Channel,
    /// Probes have their own too, so that they get through whichever of the others is stuck.
    probes: Channel,
    probe_headers: MetadataMap,
    probe_lock: Mutex<()>,
    retry_lock: Mutex<()>,
    transfer_successes: AtomicU64,
    is_closed: watch::Sender<bool>,
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Connection {
    /// Nothing is sent until the first request.
    pub fn new(settings: Arc<Settings>, probe_headers: MetadataMap) -> Result<Connection> {
        let endpoint = settings.endpoint().map_err(|it| Kind::Refused.because(innermost(&it)))?;
        let runtime = (runtime::Builder::new_multi_thread().worker_threads(1))
            .thread_name("restamp-remote")
            .enable_all()
            .build()
            .map_err(|error| Kind::Local.because(error))?;
        let [lookups, transfers, probes] =
            runtime.block_on(async { [(); 3].map(|()| Channel::new(&endpoint)) });
        Ok(Connection {
            settings,
            lookups,
            transfers,
            probes,
            probe_headers,
            probe_lock: Mutex::new(()),
            retry_lock: Mutex::new(()),
            transfer_successes: AtomicU64::new(0),
            is_closed: watch::Sender::new(false),
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        })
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
                _ = is_closed.wait_for(|it| *it) => Err(Kind::Cancelled.because("closed")),
                result = work => result,
            }
        })
    }

    /// Makes a small request with a small answer, within the time limit of a look-up.
    pub async fn lookup<T>(&self, attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let limit = self.settings.options.lookup_timeout;
        let too_slow = |_| Err(Kind::Slow.because(format!("no answer within {limit:?}")));
        self.while_alive(async {
            timeout(limit, self.retry(attempt)).await.unwrap_or_else(too_slow)
        })
        .await
    }

    /// Makes a request on the transfers' channel. It may take any time while that makes progress.
    pub fn transfer<T>(&self, attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let limit = self.settings.options.transfer_timeout;
        self.block_on(self.while_alive(async {
            tokio::select! {
                biased;
                result = self.retry_transfer(attempt) => result,
                () = no_progress(limit, || self.transfers.progress()) => {
                    Err(Kind::Stalled.because(format!("a transfer stalled for {limit:?}")))
                }
            }
        }))
    }

    async fn retry<T>(&self, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let mut backoff = Backoff::within(self.settings.options.timeout);
        loop {
            match attempt().await {
                Err(fault) => sleep(backoff.pause_after(&fault).ok_or(fault)?).await,
                answer => return answer,
            }
        }
    }

    /// Retries as `retry` does, and also copes with a connection that breaks every few megabytes.
    ///
    /// Each break cuts all transfers short, so an unlucky one could use up its retries while others
    /// get through. Any transfer's success therefore resets the count. If none succeeds, because
    /// they share too few bytes among too many, they take turns.
    async fn retry_transfer<T>(&self, mut attempt: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let limit = self.settings.options.timeout;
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
            let was_cut = fault.kind == Kind::Disconnected;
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

    /// Runs `request`, and fails with [`Kind::Down`] if the server as a whole stops answering.
    async fn while_alive<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let diagnosed = async {
            let fault = match request.await {
                Ok(answer) => return Ok(answer),
                Err(fault) => fault,
            };
            let may_be_down =
                fault.kind.is_unreachable() || matches!(fault.kind, Kind::Slow | Kind::Stalled);
            if may_be_down && !self.probe().await {
                return Err(Fault { kind: Kind::Down, ..fault });
            }
            Err(fault)
        };
        let limit = self.settings.options.timeout;
        let silence = limit + (limit / 4).min(MAX_GRACE);
        tokio::select! {
            biased;
            result = diagnosed => result,
            () = self.probe_when_quiet() => pending().await,
            () = no_progress(silence, || self.progress()) => {
                Err(Kind::Down.because(format!("no answer within {limit:?}")))
            }
        }
    }

    fn progress(&self) -> u64 {
        self.lookups.progress() + self.transfers.progress() + self.probes.progress()
    }

    /// Gives a live server something to answer, which then counts as progress. It never returns.
    async fn probe_when_quiet(&self) {
        loop {
            no_progress(self.settings.options.timeout / 4, || self.progress()).await;
            // One probe speaks for all the requests that wait.
            if let Ok(_lock) = self.probe_lock.try_lock() {
                self.probe().await;
            }
        }
    }

    /// Looks up a key that no result has, and returns whether the server answered.
    ///
    /// A proxy answers an HTTP/2 ping, and may answer for capabilities, with a dead server behind
    /// it. gRPC servers also hang up on a client that pings this often.
    async fn probe(&self) -> bool {
        let message = api::GetActionResultRequest {
            instance_name: self.settings.options.instance.clone(),
            action_digest: Some(Sha256::of_no_action().to_api()),
            ..Default::default()
        };
        let request = Request::from_parts(self.probe_headers.clone(), Extensions::new(), message);
        let mut service = ActionCacheClient::new(self.probes.clone());
        match timeout(self.settings.options.timeout, service.get_action_result(request)).await {
            Ok(Ok(_)) => true,
            Ok(Err(status)) => !Fault::from(status).kind.is_unreachable(),
            Err(_) => false,
        }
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
    /// Dropping a runtime would wait for a DNS query that hangs, and panic inside a caller's
    /// runtime.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
