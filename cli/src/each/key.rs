//! What the results of all files depend on: the command, its program, the variables, the probes and
//! the files of `--depends`.
//!
//! They go into each file's key as one digest. If each file's work read them instead, 1,000 headers
//! under `--depends` would be recorded and checked again for each of 10,000 sources.

use std::env;
use std::path::PathBuf;

use anyhow::Result;
use bytes::Bytes;
use restamp::{FileCache, FileInfo, Lookup, RerunCause, Style, TrackedFs};

use super::Each;
use crate::command::{Probed, bytes_of, digest_of};
use crate::console;
use crate::inputs::{self, Found};

pub struct SharedKey<'a> {
    each: &'a Each<'a>,
    /// It keeps the digest of the files, so that a large program is not hashed on every run.
    hashes: FileCache<String>,
    pub probed: Probed,
    depends: Found,
    of_files: String,
    digest: String,
    changed_file: Option<RerunCause>,
}

/// It tells whether the files of a key have been left alone since it was made.
pub struct Guard {
    files: Vec<PathBuf>,
    times: Option<Vec<FileInfo>>,
}

impl<'a> SharedKey<'a> {
    pub fn new(each: &'a Each) -> Result<SharedKey<'a>> {
        let command = &each.args.command;
        let mut parts = Vec::from(command.identity(each.project).map(|(_, words)| words));
        // A run that may not rewrite a file says nothing of one that may.
        parts.push(Vec::from_iter(each.args.fix.then(Bytes::new)));
        for name in command.variables()? {
            let value = env::var_os(name).map(|value| bytes_of(&value));
            parts.push([name.clone().into()].into_iter().chain(value).collect());
        }
        parts.push(Vec::new());
        let probed = command.run_probes()?;
        for (line, printed) in &probed.0 {
            parts.push(vec![line.clone().into(), printed.clone().into()]);
        }
        let mut key = SharedKey {
            each,
            hashes: each.open("program"),
            probed,
            depends: inputs::find(each.remembering("depends", each.searches_of_depends()))?,
            of_files: String::new(),
            digest: String::new(),
            changed_file: None,
        };
        (key.of_files, key.changed_file) = key.hash_files()?;
        parts.push(vec![key.of_files.clone().into()]);
        key.digest = digest_of(&parts);
        Ok(key)
    }

    pub fn digest(&self) -> &str {
        &self.digest
    }

    /// Says how the key differs from an earlier one, as far as that is known.
    pub fn change(&self) -> String {
        match &self.changed_file {
            Some(cause @ RerunCause::Input { .. }) => cause.to_string(),
            _ => "the command, its program, a variable, a probe or --depends changed".into(),
        }
    }

    /// The digest of the program and of `--depends`, and why it was not cached.
    fn hash_files(&self) -> Result<(String, Option<RerunCause>)> {
        let Each { args, project, .. } = self.each;
        let name_of = |file| project.under_root(file).iter().map(bytes_of).collect();
        let mut parts = Vec::from(args.command.identity(project).map(|(_, words)| words));
        parts[0].truncate(1);
        parts.extend(self.depends.paths().into_iter().map(name_of));
        // The result belongs to no file of the project, so any name will do.
        let miss = match self.hashes.get_with_contents(project.root.join("key"), b"", &parts) {
            Lookup::Hit(digest) => return Ok((digest, None)),
            Lookup::Miss(miss) => miss,
        };
        let files = self.files(miss.fs())?;
        self.depends.paths().iter().for_each(|file| miss.fs().input(file));
        // `all` sorts the files, and the program's place must not count.
        let hashes = files.iter().map(|file| Ok(FileInfo::new(file, Style::Hash)?.content_hash()));
        let hashes = hashes.collect::<Result<Vec<_>>>()?.into_iter();
        let mut parts = parts.split_off(2);
        parts.push(
            hashes.map(|hash| hash.map_or(Bytes::new(), |it| it.to_string().into())).collect(),
        );
        let (digest, cause) = (digest_of(&parts), miss.fs().cause().clone());
        if !args.command.dry_run {
            miss.insert(&digest);
        }
        Ok((digest, Some(cause)))
    }

    /// The program, and then the files of `--depends`.
    fn files(&self, fs: &TrackedFs) -> Result<Vec<PathBuf>> {
        let program = self.each.args.command.find_program(self.each.project, fs)?;
        Ok([program]
            .into_iter()
            .chain(self.depends.paths().into_iter().map(PathBuf::from))
            .collect())
    }

    /// Is called before any command starts. `fs` serves only to find the program.
    pub fn guard(&self, fs: &TrackedFs) -> Result<Guard> {
        self.each.depends.warn_of_unmatched(|files| files.follow_symlinks(true))?;
        let files = self.files(fs)?;
        let times = FileInfo::all(&files, Style::LastModified).ok();
        // The times stand for the key only if the files still had its content after they were read.
        let is_current = self.hash_files()?.0 == self.of_files;
        Ok(Guard { files, times: times.filter(|_| is_current) })
    }
}

impl Guard {
    pub fn program(&self) -> &PathBuf {
        &self.files[0]
    }

    /// A command that ran after such an edit has not run under the key, even if the edit is undone.
    pub fn holds(&self) -> bool {
        let holds = self.times.is_some()
            && self.times == FileInfo::all(&self.files, Style::LastModified).ok();
        if !holds {
            let text =
                "results are not cached: the program or a file of --depends changed meanwhile";
            console::warn_once(text, text);
        }
        holds
    }
}
