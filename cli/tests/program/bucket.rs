//! `--remote` with a bucket, on a server for GET and PUT in this process.

use std::collections::HashMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use crate::support::{Ended, Program, RESTAMP, project};

fn start_server() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/cache", listener.local_addr().unwrap());
    let mut objects = HashMap::new();
    thread::spawn(move || {
        listener.incoming().for_each(|it| drop(answer(&it.unwrap(), &mut objects)))
    });
    url
}

fn answer(mut socket: &TcpStream, objects: &mut HashMap<String, Vec<u8>>) -> io::Result<()> {
    let mut reader = BufReader::new(socket);
    let lines = reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty());
    let head = Vec::from_iter(lines.map(|line| line.to_lowercase()));
    let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
    let mut body = vec![0; length.unwrap_or(0)];
    reader.read_exact(&mut body)?;
    let (method, target) = head.first().and_then(|line| line.split_once(' ')).unwrap_or_default();
    let found = match method {
        "put" => objects.insert(target.to_owned(), body).map(|_| Vec::new()).or(Some(Vec::new())),
        _ => objects.get(target).cloned(),
    };
    let (status, body) = found.map_or((404, Vec::new()), |body| (200, body));
    let rest = format!("Connection: close\r\nETag: \"1\"\r\nContent-Length: {}", body.len());
    write!(socket, "HTTP/1.1 {status} -\r\n{rest}\r\n\r\n")?;
    socket.write_all(&body)
}

#[test]
fn a_checkout_gets_only_what_was_uploaded_and_signed_with_its_secret() {
    let url = start_server();
    let in_new_checkout = |secret: &str, flags: &[&str]| -> Ended {
        let project = project(&[("a", "one")]);
        let mut command = project.command(RESTAMP);
        command
            .env("RESTAMP_REMOTE", &url)
            .env("RESTAMP_REMOTE_SECRET", secret)
            .env("NO_PROXY", "*");
        command.args(["run", "-i", "a", "-o", "out"]).args(flags);
        let ended = project.finish(command.args(["--", "copy-file", "a", "out"]));
        assert_eq!([&project.read("out"), &ended.stdout], ["one", "out\n"]);
        ended
    };
    in_new_checkout("secret", &["--remote-read-only"]).called(&["a out"]);
    in_new_checkout("secret", &[]).called(&["a out"]);
    in_new_checkout("secret", &[]).called(&[]);
    in_new_checkout("secret", &["--shared-dir", "../drive"]).called(&["a out"]);
    assert_eq!(in_new_checkout("", &[]).said(0, "SECRET is empty").calls, ["a out"]);
    assert_eq!(in_new_checkout("another", &[]).calls, ["a out"]);
}
