//! A real server that `scripts/with-server` installs and starts. The benchmark uses this file too.

use std::collections::HashMap;
use std::io::{BufRead, BufReader};
use std::process::{Child, Command, Stdio};

use rustix::process::Pid;

pub struct RealServer {
    variables: HashMap<String, String>,
    script: Child,
}

impl RealServer {
    pub fn start(name: &str) -> RealServer {
        // The server lasts until the input of `cat` closes, which happens however this process
        // ends.
        let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/with-server"))
            .args([name, "sh", "-c", "env | grep ^SERVER_; echo; cat"])
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .expect("scripts/with-server needs python3");
        let lines = BufReader::new(script.stdout.take().unwrap()).lines();
        let variables = lines.map_while(|line| {
            line.unwrap().split_once('=').map(|(name, value)| (name.into(), value.into()))
        });
        RealServer { variables: variables.collect(), script }
    }

    pub fn variable(&self, name: &str) -> &str {
        self.variables.get(name).expect("the server did not start")
    }

    pub fn url(&self) -> &str {
        self.variable("SERVER_URL")
    }

    /// With a proxy in front, this is the cache behind it.
    pub fn pid(&self) -> Pid {
        Pid::from_raw(self.variable("SERVER_PID").parse().unwrap()).unwrap()
    }
}

impl Drop for RealServer {
    fn drop(&mut self) {
        let _ = self.script.wait();
    }
}
