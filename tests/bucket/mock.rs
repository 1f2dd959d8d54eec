//! A server for GET and PUT on loopback, in this process. It passes for any cloud as long as objects
//! are small, and misbehaves on request.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;

use restamp::bucket::BucketBuilder;

use crate::builds::Build;
use crate::support::{KEY, at, client, patient};

pub enum Answer {
    Page(u16, String),
    /// This status, then the first bytes, and then the second over and over.
    Endless(u16, Vec<u8>, Vec<u8>),
    Silence,
}

/// An error in the form that all three clouds use.
pub fn error(status: u16, code: &str) -> Option<Answer> {
    Some(Answer::Page(status, format!("<Error><Code>{code}</Code><Key>{KEY}</Key></Error>")))
}

type Trouble = Arc<dyn Fn(&str) -> Option<Answer> + Send + Sync>;

#[derive(Default)]
pub struct State {
    pub objects: BTreeMap<String, Vec<u8>>,
    /// The line and the headers of each request.
    pub requests: Vec<String>,
    trouble: Option<Trouble>,
}

pub struct Mock {
    pub url: String,
    state: Arc<Mutex<State>>,
}

impl Mock {
    pub fn start() -> Mock {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let state = Arc::<Mutex<State>>::default();
        let mock = Mock { url, state: state.clone() };
        thread::spawn(move || {
            for socket in listener.incoming().flatten() {
                let state = state.clone();
                thread::spawn(move || serve(&socket, &state));
            }
        });
        mock
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap()
    }

    pub fn settings(&self, scheme: &str) -> BucketBuilder {
        patient(at(scheme, &self.url, "user", KEY))
    }

    /// A new checkout.
    pub fn client(&self, scheme: &str) -> Build {
        client(self.settings(scheme))
    }

    /// `answer` sees the line and headers of each request, and gives `None` to have it served.
    pub fn trouble(&self, answer: impl Fn(&str) -> Option<Answer> + Send + Sync + 'static) {
        self.state().trouble = Some(Arc::new(answer));
    }

    /// The methods of the requests since the last call.
    pub fn methods(&self) -> String {
        let requests = std::mem::take(&mut self.state().requests);
        Vec::from_iter(requests.iter().map(|head| head.split(' ').next().unwrap())).join(" ")
    }

    /// The only one.
    pub fn object(&self) -> (String, Vec<u8>) {
        let [object] = Vec::from_iter(self.state().objects.clone()).try_into().unwrap();
        object
    }
}

fn serve(mut socket: &TcpStream, state: &Mutex<State>) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let mut reader = BufReader::new(socket);
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if reader.read_line(&mut head)? == 0 {
                return Ok(());
            }
        }
        let number = |prefix| {
            let value = head.lines().find_map(|line| line.strip_prefix(prefix))?;
            value.trim_end_matches('-').parse::<usize>().ok()
        };
        let mut body = vec![0; number("content-length: ").unwrap_or(0)];
        reader.read_exact(&mut body)?;
        let path = head.split(' ').nth(1).unwrap().replace("%2F", "/").replace("%2E", ".");

        let trouble = state.lock().unwrap().trouble.clone();
        state.lock().unwrap().requests.push(head.clone());
        let mut extra = String::new();
        let (status, page) = match trouble.and_then(|answer| answer(&head)) {
            Some(Answer::Page(status, page)) => (status, page.into_bytes()),
            Some(Answer::Silence) => return io::copy(&mut reader, &mut io::sink()).map(drop),
            Some(Answer::Endless(status, first, again)) => {
                socket.write_all(&[start(status, 1 << 40, ""), first].concat())?;
                loop {
                    socket.write_all(&again)?;
                }
            }
            None if head.starts_with("PUT") => {
                state.lock().unwrap().objects.insert(path, body);
                (200, Vec::new())
            }
            None => match (state.lock().unwrap().objects.get(&path), number("range: bytes=")) {
                (None, _) => (404, Vec::new()),
                (Some(object), None) => (200, object.clone()),
                (Some(object), Some(from)) => {
                    let size = object.len();
                    extra = format!("content-range: bytes {from}-{}/{size}\r\n", size - 1);
                    (206, object[from..].to_vec())
                }
            },
        };
        socket.write_all(&[start(status, page.len(), &extra), page].concat())?;
    }
}

fn start(status: u16, length: usize, extra: &str) -> Vec<u8> {
    let fixed = "etag: \"1\"\r\nlast-modified: Thu, 01 Jan 2026 00:00:00 GMT\r\n";
    format!("HTTP/1.1 {status} Any\r\ncontent-length: {length}\r\n{fixed}{extra}\r\n").into()
}
