//! A relay on loopback that stands for a network: slow, far, or breaking. It also counts the
//! requests that pass. The benchmark uses this file too.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

const PREFACE_BYTES: usize = 24;
const FRAME_HEAD_BYTES: usize = 9;
const HEADERS_FRAME: u8 = 1;

/// The default is a perfect network.
#[derive(Default)]
pub struct Network {
    /// The time that is added to each round trip.
    pub latency: Duration,
    /// The most that all connections together carry, in each direction.
    pub bytes_per_second: Option<usize>,
    /// A connection is cut once the server has sent this many bytes on it.
    pub cut_after: Option<usize>,
    /// It is told how many bytes the server has sent so far, before they are passed on.
    pub on_answer: Option<Box<dyn Fn(usize) + Send + Sync>>,
}

pub struct Relay {
    pub url: String,
    shared: Arc<Shared>,
}

struct Shared {
    network: Network,
    requests: AtomicUsize,
    answered_bytes: AtomicUsize,
    cuts: AtomicUsize,
    away_until: Mutex<Instant>,
    clients: Mutex<Vec<TcpStream>>,
    /// For each direction, when the bytes that it has accepted will have been sent.
    busy_until: [Mutex<Instant>; 2],
}

impl Relay {
    pub fn to(url: &str, network: Network) -> Relay {
        let (scheme, server) = url.split_once("://").unwrap();
        let server = server.to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let shared = Arc::new(Shared {
            network,
            requests: AtomicUsize::new(0),
            answered_bytes: AtomicUsize::new(0),
            cuts: AtomicUsize::new(0),
            away_until: Mutex::new(Instant::now()),
            clients: Mutex::default(),
            busy_until: [(); 2].map(|()| Mutex::new(Instant::now())),
        });
        let url = format!("{scheme}://{}", listener.local_addr().unwrap());
        let relay = Relay { url, shared: shared.clone() };
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let mut clients = shared.clients.lock().unwrap();
                if Instant::now() < *shared.away_until.lock().unwrap() {
                    continue;
                }
                let Ok(server) = TcpStream::connect(&server) else { continue };
                clients.push(client.try_clone().unwrap());
                let shared = shared.clone();
                thread::spawn(move || shared.connect(&client, &server));
            }
        });
        relay
    }

    /// Counts the requests since the last call, if they were not encrypted.
    pub fn requests(&self) -> usize {
        self.shared.requests.swap(0, SeqCst)
    }

    pub fn cuts(&self) -> usize {
        self.shared.cuts.load(SeqCst)
    }

    /// Breaks every connection, and each new one for `time`. A time of zero ends an absence.
    pub fn go_away(&self, time: Duration) {
        let mut clients = self.shared.clients.lock().unwrap();
        *self.shared.away_until.lock().unwrap() = Instant::now() + time;
        clients.drain(..).for_each(|client| drop(client.shutdown(Shutdown::Both)));
    }
}

impl Shared {
    fn connect(&self, client: &TcpStream, server: &TcpStream) {
        let ends = [client, server];
        ends.iter().for_each(|end| drop(end.set_nodelay(true)));
        let hang_up = |_: io::Result<()>| {
            ends.iter().for_each(|end| drop(end.shutdown(Shutdown::Both)));
        };
        let mut frames = FrameCounter { to_skip: PREFACE_BYTES, head: Vec::new() };
        let on_request = |bytes: &[u8]| {
            // A download over HTTP/1 is one short write.
            let count = if bytes.starts_with(b"GET /") { 1 } else { frames.count_requests(bytes) };
            self.requests.fetch_add(count, SeqCst);
        };
        let on_answer = |bytes: &[u8]| {
            let total = self.answered_bytes.fetch_add(bytes.len(), SeqCst) + bytes.len();
            self.network.on_answer.iter().for_each(|tell| tell(total));
        };
        thread::scope(|scope| {
            scope.spawn(|| hang_up(self.pass(client, server, &self.busy_until[0], on_request)));
            let mut answers = server.take(self.network.cut_after.map_or(u64::MAX, |it| it as u64));
            let passed = self.pass(&mut answers, client, &self.busy_until[1], on_answer);
            self.cuts.fetch_add(usize::from(answers.limit() == 0), SeqCst);
            hang_up(passed);
        });
    }

    /// A second thread writes, so that latency delays the bytes without slowing their flow.
    fn pass(
        &self,
        mut from: impl Read,
        mut to: &TcpStream,
        busy_until: &Mutex<Instant>,
        mut observe: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        let (sender, receiver) = mpsc::channel::<(Instant, Vec<u8>)>();
        thread::scope(|scope| {
            scope.spawn(move || {
                receiver.into_iter().try_for_each(|(arrival, bytes)| {
                    sleep_until(arrival);
                    to.write_all(&bytes)
                })
            });
            let sender = sender;
            let mut buffer = vec![0; 64 << 10];
            while let count @ 1.. = from.read(&mut buffer)? {
                observe(&buffer[..count]);
                if let Some(rate) = self.network.bytes_per_second {
                    let mut busy_until = busy_until.lock().unwrap();
                    let time = Duration::from_secs_f64(count as f64 / rate as f64);
                    let sent = Instant::now().max(*busy_until) + time;
                    *busy_until = sent;
                    drop(busy_until);
                    sleep_until(sent);
                }
                let arrival = Instant::now() + self.network.latency / 2;
                sender.send((arrival, buffer[..count].to_vec())).map_err(io::Error::other)?;
            }
            Ok(())
        })
    }
}

fn sleep_until(time: Instant) {
    thread::sleep(time.saturating_duration_since(Instant::now()));
}

/// Follows the HTTP/2 frames of a gRPC client, which sends one frame of headers for each request.
struct FrameCounter {
    to_skip: usize,
    head: Vec<u8>,
}

impl FrameCounter {
    fn count_requests(&mut self, mut bytes: &[u8]) -> usize {
        let mut requests = 0;
        loop {
            let skipped = self.to_skip.min(bytes.len());
            self.to_skip -= skipped;
            let Some((byte, rest)) = bytes[skipped..].split_first() else { return requests };
            bytes = rest;
            self.head.push(*byte);
            if self.head.len() == FRAME_HEAD_BYTES {
                requests += usize::from(self.head[3] == HEADERS_FRAME);
                self.to_skip = self.head[..3].iter().fold(0, |sum, it| sum << 8 | usize::from(*it));
                self.head.clear();
            }
        }
    }
}
