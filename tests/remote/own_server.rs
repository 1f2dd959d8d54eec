//! A BuildGrid that nobody else uses. The benchmark has this file too.

use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use rustix::process::Pid;

pub struct BuildGrid {
    pub url: String,
    pub pid: Pid,
    script: Child,
}

impl BuildGrid {
    pub fn start() -> BuildGrid {
        // It lasts until its input closes, which happens however this process ends.
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/buildgrid"))
            .args(["sh", "-c", "echo $BUILDGRID_URL $BUILDGRID_PID; cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("scripts/buildgrid needs python3");
        let mut line = String::new();
        BufReader::new(script.stdout.take().unwrap()).read_line(&mut line).unwrap();
        let (url, pid) = line.trim().split_once(' ').expect("BuildGrid did not start");
        BuildGrid { url: url.into(), pid: Pid::from_raw(pid.parse().unwrap()).unwrap(), script }
    }
}

impl Drop for BuildGrid {
    fn drop(&mut self) {
        let _ = self.script.wait();
    }
}
