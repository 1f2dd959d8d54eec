//! Running tracked work in a project, and seeing what ran.

use std::io;
use std::path::Path;

use restamp::{Files, PerFile, TrackedFs};

use crate::common::Project;

impl Project {
    /// Runs `work` through `tracked`. Gives the cause if it ran.
    pub fn track(&self, work: impl FnOnce(&TrackedFs) -> io::Result<()>) -> Option<String> {
        let mut cause = None;
        let run = |fs: &TrackedFs| {
            cause = Some(fs.cause().to_string());
            work(fs)
        };
        restamp::tracked(&self.store("tracked"), (), run).unwrap();
        cause
    }

    pub fn tracker(&self) -> PerFile {
        PerFile::new(&self.store("each"))
    }

    /// Runs `work` on each `*.in`. Gives the names of those that it ran on.
    pub fn track_each(
        &self,
        work: impl Fn(&Path, &TrackedFs) -> io::Result<()> + Sync,
    ) -> Vec<String> {
        let sources = Files::new(self.root()).include("**/*.in").find().unwrap();
        let results = self.tracker().run_tracked(&sources, work).unwrap();
        self.names(results.report().changed())
    }

    /// Writes each file that `source` lists, with the source's name in it. A `!` fails the work.
    pub fn write_listed(&self, source: &Path, fs: &TrackedFs) -> io::Result<()> {
        for name in fs.read_to_string(source)?.split_whitespace() {
            match name {
                "!" => return crate::common::fail(),
                _ => fs.write(self.path(name), &self.names([source])[0])?,
            }
        }
        Ok(())
    }

    pub fn build(&self) -> Vec<String> {
        self.track_each(|source, fs| self.write_listed(source, fs))
    }

    /// Every file and directory at or below `dir`.
    pub fn tree(&self, dir: &str) -> Vec<String> {
        if self.exists(dir) { self.names(self.disk_state(dir).keys()) } else { Vec::new() }
    }
}

pub const NONE: [&str; 0] = [];
