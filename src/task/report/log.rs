//! The execution log: one line of JSON for each task.

use std::collections::{BTreeMap, HashMap};
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use serde::Serialize;

use super::event::Event;
use super::outcome::Outcome;
use crate::error::{Error, IoContext, Result};
use crate::parallel::threads::lock;
use crate::platform::FileKind;
use crate::stamp::Stamp;
use crate::store::disk;
use crate::task::snapshots::FlatSnapshot;
use crate::task::storage::{Hash, InputList};
use crate::tracked_fs::reads::{Answer, Observation, QueryKind};
use crate::value::Digest;

/// Writes one line of JSON for each task: its key, the digest of every input and output, whether
/// it was a hit, why, and how long it took.
///
/// Paths are relative and maps are sorted, so the logs of two machines show which input differs.
/// `docs/internals/format.md` lists the fields.
#[derive(Clone, Debug)]
pub struct ExecutionLog(Arc<Mutex<LogFile>>);

#[derive(Debug)]
struct LogFile {
    path: PathBuf,
    file: File,
    failure: Option<Error>,
    /// The key and the reason of each running task, in case it fails.
    running: HashMap<String, (Digest, String)>,
}

impl ExecutionLog {
    /// Starts a log at `path`, in place of any file there.
    ///
    /// # Errors
    /// If the file cannot be created.
    pub fn create(path: impl AsRef<Path>) -> Result<ExecutionLog> {
        let path = path.as_ref().to_owned();
        let created = disk::create_parent(&path).and_then(|()| File::create(&path));
        let file = created.cannot("create", &path)?;
        let log = LogFile { path, file, failure: None, running: HashMap::new() };
        Ok(ExecutionLog(Arc::new(Mutex::new(log))))
    }

    /// What to give [`TaskCache::on_event`](crate::task::TaskCache::on_event). Each line is written
    /// at once.
    pub fn observer(&self) -> impl Fn(&Event) + Send + Sync + use<> {
        let writer = self.0.clone();
        move |event| match event {
            Event::Started { id, key, reason } => {
                lock(&writer).running.insert((*id).to_owned(), (*key, reason.to_string()));
            }
            Event::Finished(outcome) => {
                let line = Line::of(outcome);
                lock(&writer).write(line);
            }
            Event::Failed { id: task, duration } => {
                let mut writer = lock(&writer);
                let (key, reason) = writer.running.remove(*task).unzip();
                let (status, duration_ms) = ("failed".into(), duration.as_secs_f64() * 1e3);
                writer.write(Line { task, key, status, reason, duration_ms, ..Line::default() });
            }
            _ => {}
        }
    }

    /// Tells whether every line so far was written. A failed write does not fail a task, so
    /// call this after the build.
    ///
    /// # Errors
    /// The first write that failed.
    pub fn check(&self) -> Result<()> {
        lock(&self.0).failure.as_ref().map_or(Ok(()), |failure| Err(failure.duplicate()))
    }
}

impl LogFile {
    fn write(&mut self, line: Line) {
        self.running.remove(line.task);
        let written = serde_json::to_string(&line)
            .map_err(std::io::Error::from)
            .and_then(|line| self.file.write_all((line + "\n").as_bytes()));
        if let Err(error) = written.cannot("write", &self.path)
            && self.failure.is_none()
        {
            tracing::warn!(%error, "the execution log is incomplete");
            self.failure = Some(error);
        }
    }
}

#[derive(Default, Serialize)]
struct Line<'a> {
    task: &'a str,
    key: Option<Digest>,
    inputs: Option<KeyParts<'a>>,
    output_hash: Option<Digest>,
    outputs: Option<BTreeMap<String, String>>,
    hit: bool,
    status: String,
    reason: Option<String>,
    kept_local: Option<String>,
    duration_ms: f64,
}

#[derive(Serialize)]
struct KeyParts<'a> {
    version: Digest,
    values: Vec<(&'a str, Digest)>,
    env: BTreeMap<&'a str, Option<Digest>>,
    tasks: Vec<(&'a str, Digest)>,
    files: BTreeMap<String, String>,
    declaration: Digest,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    discovered: Vec<LoggedQuery>,
}

/// One query of the work, with its answer.
#[derive(Serialize)]
struct LoggedQuery {
    query: &'static str,
    name: String,
    answer: String,
}

impl<'a> Line<'a> {
    fn of(outcome: &'a Outcome) -> Line<'a> {
        let state = &outcome.details.state;
        let parts = &state.header.fingerprint;
        let named = |list: &'a [(String, Hash)]| {
            list.iter().map(|(name, hash)| (&name[..], Digest::blake3(*hash))).collect()
        };
        let variables = parts.variables.iter();
        let inputs = KeyParts {
            version: Digest::blake3(parts.version),
            values: named(&parts.values),
            env: variables.map(|(name, hash)| (&name[..], hash.map(Digest::blake3))).collect(),
            tasks: named(&parts.dependencies),
            files: describe(InputList::files(&state.inputs)),
            declaration: Digest::blake3(parts.declaration),
            discovered: state.discovered.iter().map(LoggedQuery::of).collect(),
        };
        Line {
            task: outcome.id(),
            key: Some(outcome.key()),
            inputs: Some(inputs),
            output_hash: Some(outcome.output_hash()),
            outputs: Some(describe(FlatSnapshot::of(&state.outputs).0)),
            hit: outcome.status().is_hit(),
            status: outcome.status().to_string().replace(' ', "-"),
            reason: Some(outcome.reason().to_string()),
            kept_local: outcome.kept_local().map(ToString::to_string),
            duration_ms: outcome.duration().as_secs_f64() * 1e3,
        }
    }
}

/// Each path, with its kind and its digest.
fn describe<'a>(files: impl IntoIterator<Item = (&'a [u8], Stamp)>) -> BTreeMap<String, String> {
    let describe = |(path, stamp): (&[u8], Stamp)| {
        let kind = match stamp.stat.kind {
            FileKind::File if stamp.stat.is_executable() => "executable",
            FileKind::File => "file",
            FileKind::Dir => "directory",
            FileKind::Symlink => "link",
            FileKind::Missing => "missing",
            _ => "special",
        };
        let with_digest = |hash| format!("{kind} {}", Digest::blake3(hash));
        (to_text(path), stamp.hash.map_or_else(|| kind.into(), with_digest))
    };
    files.into_iter().map(describe).collect()
}

impl LoggedQuery {
    fn of(Observation { query, answer }: &Observation) -> LoggedQuery {
        let with_digest = |kind: &str, hash: &Hash| format!("{kind} {}", Digest::blake3(*hash));
        LoggedQuery {
            query: match query.kind {
                QueryKind::Exists => "exists",
                QueryKind::IsFile => "is_file",
                QueryKind::IsDir => "is_dir",
                QueryKind::Program => "program",
                QueryKind::WorkingDirectory => "cwd",
                QueryKind::Listing => "find",
                QueryKind::Variable => "env",
                QueryKind::RootIdentity => "root",
                _ => "read",
            },
            name: to_text(query.path().unwrap_or(&query.name)),
            answer: match answer {
                Answer::Unknown => "unknown".into(),
                Answer::Absent => "missing".into(),
                Answer::Present => "present".into(),
                Answer::File { hash, is_executable: false } => with_digest("file", hash),
                Answer::File { hash, is_executable: true } => with_digest("executable", hash),
                Answer::Symlink(hash) => with_digest("link", hash),
                Answer::Directory(hash) => with_digest("directory", hash),
                Answer::Special(_) => "special".into(),
                Answer::Digest(hash) => Digest::blake3(*hash).to_string(),
            },
        }
    }
}

fn to_text(name: &[u8]) -> String {
    str::from_utf8(name).map_or_else(|_| name.escape_ascii().to_string(), String::from)
}
