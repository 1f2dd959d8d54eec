//! Which failures are retried, and after what pause.

use std::time::Duration;

use crate::remote::fault::{Fault, Kind};

/// The pauses before the retries, in milliseconds. Their sum, 2.75 s, outlasts a server's restart
/// and is within the default timeout.
const PAUSES: [u64; 8] = [50, 100, 200, 400, 500, 500, 500, 500];
/// A server that answers with an error gets fewer retries, because the error may last, and then
/// each of several results waits for it in turn before the server is left alone.
const RETRIES_WHEN_BUSY: usize = 4;

pub struct Backoff {
    pub retries: usize,
    time_left: Duration,
}

impl Backoff {
    /// The pauses will add up to less than `timeout`.
    pub fn within(timeout: Duration) -> Backoff {
        Backoff { retries: 0, time_left: timeout }
    }

    /// Returns how long to wait before the next attempt, or `None` to give up.
    pub fn pause_after(&mut self, fault: &Fault) -> Option<Duration> {
        let pauses = match fault.kind {
            Kind::Disconnected | Kind::Unavailable => &PAUSES[..],
            Kind::Busy => &PAUSES[..RETRIES_WHEN_BUSY],
            _ => return None,
        };
        let pause = Duration::from_millis(*pauses.get(self.retries)?);
        let pause = pause.max(fault.retry_delay.unwrap_or_default());
        self.time_left = self.time_left.checked_sub(pause).filter(|left| !left.is_zero())?;
        self.retries += 1;
        Some(pause)
    }
}
