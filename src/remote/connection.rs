//! Making a request from blocking code, within its time and with its retries.
//!
//! Nothing here may be called on a thread of a tokio runtime.

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use tokio::runtime::{self, Handle, Runtime};
use tokio::sync::watch;
use tokio::time::{sleep, sleep_until, timeout_at};
use tonic::transport::Channel;
use tonic::{Extensions, Request};

use super::api::{self, capabilities_client::CapabilitiesClient};
use super::fault::{Fault, Kind, Result, innermost};
use super::settings::Settings;
use crate::parallel::threads::lock;

/// Twice the largest batch, since an error for a blob may be longer than the blob.
pub const LARGEST_ANSWER: usize = 8 << 20;
/// The pause before each further attempt.
const BACKOFF: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(250)];
/// How long a transfer hears nothing before it asks whether the server is still there.
const QUIET: Duration = Duration::from_secs(1);

pub struct Connection {
    pub settings: Arc<Settings>,
    /// For look-ups, which must not queue behind blobs.
    pub questions: Channel,
    pub transfers: Channel,
    last_heard: Mutex<Instant>,
    is_closed: watch::Sender<bool>,
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Connection {
    /// Each channel connects on its first request.
    pub fn new(settings: Arc<Settings>) -> Result<Connection> {
        let endpoint = settings.endpoint().map_err(|it| Kind::Refused.because(innermost(&it)))?;
        let runtime = (runtime::Builder::new_multi_thread().worker_threads(1))
            .thread_name("restamp-remote")
            .enable_all()
            .build()
            .map_err(|error| Kind::Down.because(error))?;
        let [questions, transfers] =
            runtime.block_on(async { [endpoint.connect_lazy(), endpoint.connect_lazy()] });
        Ok(Connection {
            settings,
            questions,
            transfers,
            last_heard: Mutex::new(Instant::now()),
            is_closed: watch::Sender::new(false),
            handle: runtime.handle().clone(),
            runtime: Some(runtime),
        })
    }

    /// Ends every request, now and from now on.
    pub fn close(&self) {
        self.is_closed.send_replace(true);
    }

    pub fn instance(&self) -> String {
        self.settings.options.instance.clone()
    }

    pub fn request<T>(&self, message: T) -> Request<T> {
        Request::from_parts(self.settings.headers.clone(), Extensions::new(), message)
    }

    pub fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut is_closed = self.is_closed.subscribe();
        self.handle.block_on(async {
            tokio::select! {
                biased;
                _ = is_closed.wait_for(|is_closed| *is_closed) => Err(Kind::Moot.because("closed")),
                result = work => result,
            }
        })
    }

    /// For a small request with a small answer.
    pub async fn ask<T>(&self, request: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let limit = self.settings.options.timeout;
        let answer = timeout_at((Instant::now() + limit).into(), self.retry(request)).await;
        answer.unwrap_or_else(|_| Err(Kind::Down.because(format!("no answer within {limit:?}"))))
    }

    /// For a request that may rightly take long, as long as the server is there.
    pub fn transfer<T>(&self, mut request: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        self.run(self.retry(async || self.in_time(Instant::now(), request()).await))
    }

    pub async fn retry<T>(&self, mut request: impl AsyncFnMut() -> Result<T>) -> Result<T> {
        let mut failures = 0;
        loop {
            match request().await {
                Err(fault) => self.back_off(fault, &mut failures).await?,
                answer => return answer,
            }
        }
    }

    /// Waits for the next attempt, or gives the fault back if there is to be none.
    pub async fn back_off(&self, fault: Fault, failures: &mut usize) -> Result<()> {
        let Kind::Transient(delay) = fault.kind else { return Err(fault) };
        let pause = BACKOFF.get(*failures).map(|least| delay.unwrap_or_default().max(*least));
        *failures += 1;
        match pause.filter(|pause| *pause < self.settings.options.timeout) {
            Some(pause) => sleep(pause).await,
            None => return Err(Fault { kind: Kind::Down, ..fault }),
        }
        Ok(())
    }

    /// Waits for one step of a transfer, which `began` then.
    pub async fn in_time<T>(
        &self,
        began: Instant,
        step: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let limit = self.settings.options.transfer_timeout;
        tokio::select! {
            biased;
            () = sleep_until((began + limit).into()) => {
                Err(Kind::Down.because(format!("a transfer stalled for {limit:?}")))
            }
            result = step => result.inspect(|_| *lock(&self.last_heard) = Instant::now()),
            fault = self.death() => Err(fault),
        }
    }

    /// Tells a dead server from a slow line. HTTP/2 pings would too, but gRPC servers hang up on a
    /// client that sends them this often.
    async fn death(&self) -> Fault {
        let mut since = Instant::now();
        loop {
            sleep_until((since + QUIET).into()).await;
            let last_heard = *lock(&self.last_heard);
            if last_heard > since {
                since = last_heard;
                continue;
            }
            // Noted beforehand, so that of several transfers only one asks.
            *lock(&self.last_heard) = Instant::now();
            if let Err(fault @ Fault { kind: Kind::Down, .. }) = self.capabilities().await {
                return fault;
            }
            since = Instant::now();
        }
    }

    pub async fn capabilities(&self) -> Result<api::ServerCapabilities> {
        self.ask(async || {
            let request =
                self.request(api::GetCapabilitiesRequest { instance_name: self.instance() });
            let mut client = CapabilitiesClient::new(self.questions.clone());
            Ok(client.get_capabilities(request).await?.into_inner())
        })
        .await
    }
}

impl Drop for Connection {
    /// A plain drop would wait for a name look-up that hangs, and panic inside a caller's runtime.
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
