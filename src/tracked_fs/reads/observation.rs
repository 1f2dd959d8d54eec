//! Queries, their answers, and traces. The order of the variants here is part of the stored format.

use std::ops::Deref;
use std::path::PathBuf;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::changes::{self, Cause};
use crate::platform::{self, FileKind};
use crate::stamp::{ByteList, Row, Stamp, Table, walk};
use crate::store::{ExternalDirs, record};

/// What one piece of work asked and was told, sorted. A query that got two answers is here twice,
/// so no later answer confirms the trace. Its stored form is that of `record::pack`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trace(Vec<Observation>);

/// A query, with the answer that the work got.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Observation {
    pub query: Query,
    pub answer: Answer,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Query {
    pub kind: QueryKind,
    /// A normal path, unless the kind says otherwise.
    pub name: Bytes,
}

/// A trace is sorted in this order, and its first difference is given as the cause. So the most
/// telling kinds come first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum QueryKind {
    /// Where the root and the cache are. It has no name.
    RootIdentity,
    /// Where the working directory is, seen from the root. It has no name.
    WorkingDirectory,
    /// What a path leads to, with its content.
    File,
    /// Whether a path leads to anything.
    Exists,
    /// Which files a search finds. The name is the directory to search, a zero byte and the encoded
    /// filter.
    Listing,
    /// The value of the environment variable that has this name.
    Variable,
    /// What is at an output's path. A symlink is not followed.
    Output,
    /// Whether a directory that the work wrote is there.
    OutputDirectory,
    /// Whether a path leads to a plain file.
    IsFile,
    /// Whether a path leads to a directory.
    IsDir,
    /// The content of the program that has this name on `PATH`.
    Program,
    /// A line for Cargo, which always holds. The name is its number in four bytes, and its text.
    Directive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Answer {
    /// The answer could not be found out. It confirms no other, not even an unknown one.
    Unknown,
    Absent,
    Present,
    File {
        hash: [u8; 32],
        is_executable: bool,
    },
    /// The hash of the target's name.
    Symlink([u8; 32]),
    /// A digest of the names and answers of all that is below.
    Directory([u8; 32]),
    /// A FIFO, a socket or a device, by the number of its `FileKind`.
    Special(u8),
    /// The answer to a query that is not about one file, such as a search or a variable.
    Digest([u8; 32]),
}

impl Trace {
    pub fn of_sorted(observations: Vec<Observation>) -> Trace {
        Trace(observations)
    }

    /// The distinct queries, sorted.
    pub fn queries(&self) -> impl Iterator<Item = &Query> {
        self.chunk_by(|a, b| a.query == b.query).map(|alike| &alike[0].query)
    }

    /// The queries that changed their answer during the work, or could not be answered. A key with
    /// such a query in it would not describe what the work read.
    pub fn without_one_answer(&self) -> impl Iterator<Item = &Query> {
        let by_query = self.chunk_by(|a, b| a.query == b.query);
        let unsure = by_query.filter(|alike| alike.len() > 1 || alike[0].answer == Answer::Unknown);
        unsure.map(|alike| &alike[0].query)
    }

    /// The key of the work's result, given the key of its declared inputs. The two are equal if the
    /// trace is empty.
    pub fn full_key(&self, declared_key: &[u8; 32]) -> [u8; 32] {
        if self.is_empty() {
            return *declared_key;
        }
        blake3::hash(&record::pack(&("restamp discovered key 1", declared_key, self))).into()
    }

    /// A path outside the root that ties the work's result to this checkout, if there is one.
    pub fn outside_root(&self, external: &ExternalDirs) -> Option<&[u8]> {
        self.first().filter(|seen| seen.query.kind == QueryKind::RootIdentity)?;
        let outside = self.queries().filter(|query| query.is_outside_root());
        outside.filter_map(Query::path).min_by_key(|path| external.contain(path))
    }
}

impl Deref for Trace {
    type Target = [Observation];

    fn deref(&self) -> &[Observation] {
        &self.0
    }
}

impl Observation {
    pub fn new(kind: QueryKind, name: Bytes, answer: Answer) -> Observation {
        Observation { query: Query { kind, name }, answer }
    }

    /// Whether this stands for reads that are not known, such as those of a missing depfile.
    pub fn is_gap(&self) -> bool {
        self.query.kind == QueryKind::Exists && self.answer == Answer::Unknown
    }
}

impl QueryKind {
    /// Whether the query only asks if something is at its path.
    pub fn is_lookup(self) -> bool {
        matches!(self, QueryKind::Exists | QueryKind::IsFile | QueryKind::IsDir)
    }

    /// The answer to a lookup of this kind, for a path that leads to what is `found`.
    pub fn answer_for(self, found: FileKind) -> Answer {
        let is_present = match self {
            QueryKind::IsFile => found == FileKind::File,
            QueryKind::IsDir => found == FileKind::Dir,
            _ => found != FileKind::Missing,
        };
        if is_present { Answer::Present } else { Answer::Absent }
    }

    /// The distinct names of the queries of this kind. `observations` are sorted.
    pub fn paths_in<'a>(self, observations: impl Iterator<Item = &'a Observation>) -> ByteList {
        let of_kind = observations.filter(|seen| seen.query.kind == self);
        let mut paths: Vec<_> = of_kind.map(|seen| &seen.query.name).collect();
        paths.dedup();
        ByteList::of(&paths)
    }
}

impl Query {
    /// The normal path that the query is about, if there is one.
    pub fn path(&self) -> Option<&[u8]> {
        match self.kind {
            QueryKind::RootIdentity | QueryKind::WorkingDirectory => None,
            QueryKind::Variable | QueryKind::Program | QueryKind::Directive => None,
            QueryKind::Listing => self.name.split(|&byte| byte == 0).next(),
            _ => Some(&self.name),
        }
    }

    /// Each place at which the program that this query is about is looked for.
    pub fn program_places(&self) -> Vec<PathBuf> {
        let mut places = Vec::new();
        if self.kind == QueryKind::Program {
            let name = platform::as_path(&self.name);
            _ = platform::find_program(name, |place| places.extend(std::path::absolute(place)));
        }
        places
    }

    pub fn directive(&self) -> Option<&[u8]> {
        self.name.get(4..).filter(|_| self.kind == QueryKind::Directive)
    }

    pub fn is_outside_root(&self) -> bool {
        self.kind == QueryKind::RootIdentity || self.path().is_some_and(changes::is_outside_root)
    }

    /// Whether the same work in another checkout might reach another file than this query did.
    pub fn ties_to_checkout(&self, external: &ExternalDirs) -> bool {
        let is_external = self.is_a_read() && self.path().is_some_and(|it| external.contain(it));
        self.is_outside_root() && !is_external
    }

    /// Whether the work of a task can have made this query.
    pub fn is_a_read(&self) -> bool {
        !matches!(self.kind, QueryKind::Output | QueryKind::OutputDirectory)
    }
}

impl Answer {
    pub fn digest_of(bytes: &[u8]) -> Answer {
        Answer::Digest(blake3::hash(bytes).into())
    }

    /// The answer for the file or directory at `path`, from its `row` of stamps in `Style::Hash`.
    pub fn of_row(path: &[u8], row: &Row) -> Answer {
        match &row.below {
            Some(below) => Answer::of_directory(path, below),
            None => Answer::of_stamp(&row.stamp),
        }
    }

    pub fn of_stamp(stamp: &Stamp) -> Answer {
        match (stamp.stat.kind, stamp.hash) {
            (FileKind::Missing, _) => Answer::Absent,
            (FileKind::Dir, _) => Answer::Present,
            (FileKind::File, Some(hash)) => {
                Answer::File { hash, is_executable: stamp.stat.is_executable() }
            }
            (FileKind::Symlink, Some(hash)) => Answer::Symlink(hash),
            (FileKind::File | FileKind::Symlink, None) => Answer::Unknown,
            (kind, _) => Answer::Special(kind as u8),
        }
    }

    fn of_directory(path: &[u8], below: &Table) -> Answer {
        let prefix = walk::prefix_of(path);
        let mut hasher = blake3::Hasher::new();
        for (entry, stamp) in below.iter().filter(|(_, stamp)| stamp.exists()) {
            let answer = Answer::of_stamp(&stamp);
            if answer == Answer::Unknown {
                return answer;
            }
            let name = entry.strip_prefix(&prefix[..]).unwrap_or(entry);
            hasher.update(&record::pack(&(name, answer)));
        }
        Answer::Directory(hasher.finalize().into())
    }

    /// The stamp by which the rule for deleting knows an output that has this answer.
    pub fn to_proof(self) -> Option<Stamp> {
        let (kind, hash) = match self {
            Answer::File { hash, .. } => (FileKind::File, Some(hash)),
            Answer::Symlink(hash) => (FileKind::Symlink, Some(hash)),
            Answer::Special(kind) => (FileKind::from_byte(kind), None),
            _ => return None,
        };
        Some(Stamp { hash, ..Stamp::of_kind(kind) })
    }

    /// How a path has changed, if it had this answer and has the answer `now`.
    pub fn change_to(self, now: Answer) -> Cause {
        match (self, now) {
            (Answer::Unknown, _) => Cause::EditedDuringRun,
            (Answer::Absent, _) => Cause::New,
            (_, Answer::Absent) => Cause::Gone,
            (Answer::File { hash: before, .. }, Answer::File { hash, .. }) if before == hash => {
                Cause::Mode
            }
            (Answer::Symlink(_), Answer::Symlink(_)) => Cause::Link,
            (Answer::File { .. }, Answer::File { .. })
            | (Answer::Directory(_), Answer::Directory(_))
            | (_, Answer::Unknown) => Cause::Content,
            _ => Cause::Kind,
        }
    }
}
