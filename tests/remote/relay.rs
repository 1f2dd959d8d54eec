//! A relay on loopback that counts what passes to and from a server. The benchmark has this file too.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;

const PREFACE_BYTES: u64 = 24;
const HEADERS_FRAME: u8 = 1;

pub struct Relay {
    pub url: String,
    requests: Arc<AtomicUsize>,
}

impl Relay {
    /// `on_answer` hears how many bytes the server has sent so far, before they are passed on.
    pub fn to(url: &str, on_answer: impl Fn(usize) + Send + Sync + 'static) -> Relay {
        let server = url.strip_prefix("grpc://").unwrap().to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("grpc://{}", listener.local_addr().unwrap());
        let (requests, answered) = (Arc::new(AtomicUsize::new(0)), AtomicUsize::new(0));
        let relay = Relay { url, requests: requests.clone() };
        let on_bytes = move |count| on_answer(answered.fetch_add(count, SeqCst) + count);
        thread::spawn(move || {
            thread::scope(|scope| {
                for client in listener.incoming().flatten() {
                    let Ok(server) = TcpStream::connect(&server) else { continue };
                    let ends = Arc::new([client, server]);
                    ends.iter().for_each(|end| drop(end.set_nodelay(true)));
                    let (same_ends, requests, on_bytes) = (ends.clone(), &requests, &on_bytes);
                    scope.spawn(move || hang_up(&ends, pass_requests(&ends, requests)));
                    scope.spawn(move || hang_up(&same_ends, pass_answers(&same_ends, on_bytes)));
                }
            })
        });
        relay
    }

    /// Those since the last call. Each is one round trip.
    pub fn requests(&self) -> usize {
        self.requests.swap(0, SeqCst)
    }
}

/// In HTTP/2, a gRPC client sends one frame of headers for each request.
fn pass_requests([client, server]: &[TcpStream; 2], requests: &AtomicUsize) -> io::Result<()> {
    let (mut client, mut server) = (client, server);
    io::copy(&mut client.take(PREFACE_BYTES), &mut server)?;
    loop {
        let mut head = [0; 9];
        client.read_exact(&mut head)?;
        requests.fetch_add(usize::from(head[3] == HEADERS_FRAME), SeqCst);
        server.write_all(&head)?;
        let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
        io::copy(&mut client.take(length.into()), &mut server)?;
    }
}

fn pass_answers([client, server]: &[TcpStream; 2], on_bytes: impl Fn(usize)) -> io::Result<()> {
    let (mut client, mut server, mut buffer) = (client, server, vec![0; 64 << 10]);
    while let count @ 1.. = server.read(&mut buffer)? {
        on_bytes(count);
        client.write_all(&buffer[..count])?;
    }
    Ok(())
}

fn hang_up(ends: &[TcpStream; 2], _why: io::Result<()>) {
    ends.iter().for_each(|end| drop(end.shutdown(Shutdown::Both)));
}
