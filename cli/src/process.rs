//! Running a command, and reading what it prints as it comes.

use std::io::{self, ErrorKind, PipeReader, Read};
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::thread;
use std::time::Duration;

use crate::console::Stream;
use crate::signals;

/// What a pipe holds on Linux.
const CHUNK_BYTES: usize = 64 << 10;
/// With this many chunks unread, the command waits for its reader.
const MAX_CHUNKS: usize = 4;
const SIGNAL_POLL: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub enum Pipes {
    Separate,
    /// Both streams count as stdout, which keeps their exact order.
    Merged,
}

/// Runs `command` with an empty stdin, until it has ended and its output is closed.
///
/// When `on_output` returns `false`, that pipe is closed, so that the command learns that nobody
/// reads it.
pub fn run(
    mut command: Command,
    pipes: Pipes,
    mut on_output: impl FnMut(Stream, &[u8]) -> bool,
) -> io::Result<ExitStatus> {
    let (sender, chunks) = mpsc::sync_channel(MAX_CHUNKS);
    let is_unwanted = [(); 2].map(|()| Arc::new(AtomicBool::new(false)));
    let open = |stream| {
        let (reader, writer) = io::pipe()?;
        let (sender, is_unwanted) = (sender.clone(), is_unwanted[stream as usize].clone());
        thread::Builder::new().spawn(move || forward(reader, stream, &sender, &is_unwanted))?;
        io::Result::Ok(writer)
    };
    let stdout = open(Stream::Stdout)?;
    let stderr = match pipes {
        Pipes::Separate => open(Stream::Stderr)?,
        Pipes::Merged => stdout.try_clone()?,
    };
    let mut child = signals::spawn(command.stdin(Stdio::null()).stdout(stdout).stderr(stderr))?;
    // These would keep the pipes and the channel open.
    drop((command, sender));
    loop {
        match chunks.recv_timeout(SIGNAL_POLL) {
            Ok((stream, bytes)) if !on_output(stream, &bytes) => {
                is_unwanted[stream as usize].store(true, Ordering::Relaxed);
            }
            Ok(_) => {}
            // A process that the command left behind may ignore the signal, and hold the pipes.
            Err(RecvTimeoutError::Timeout)
                if signals::received().is_none() || child.process.try_wait()?.is_none() => {}
            Err(_) => return child.process.wait(),
        }
    }
}

fn forward(
    mut pipe: PipeReader,
    stream: Stream,
    sender: &SyncSender<(Stream, Vec<u8>)>,
    is_unwanted: &AtomicBool,
) {
    // Most commands of `each` print nothing, and need no large buffer.
    let mut buffer = vec![0; 1 << 10];
    while !is_unwanted.load(Ordering::Relaxed) {
        match pipe.read(&mut buffer) {
            Ok(count @ 1..) if sender.send((stream, buffer[..count].to_vec())).is_ok() => {
                buffer.resize(CHUNK_BYTES, 0);
            }
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            _ => return,
        }
    }
}

#[cfg(unix)]
pub fn shell(line: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-c", line]);
    command
}

/// `arg` would escape the line's quotes in a way that `cmd` does not understand. With `/S`, `cmd`
/// removes the outer quotes and no others.
#[cfg(windows)]
pub fn shell(line: &str) -> Command {
    use std::os::windows::process::CommandExt;
    let mut command = Command::new("cmd");
    command.args(["/D", "/S", "/C"]).raw_arg(format!("\"{line}\""));
    command
}
