//! Answering a task's discovered queries again, and judging the answers.

use std::collections::HashMap;
use std::hash::{BuildHasherDefault, Hasher};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock, RwLock};

use super::table::StampTable;
use crate::parallel::threads::{read_lock, write_lock};
use crate::platform::{self, FileKind};
use crate::stamp::{ByteList, OnUnreadable, Row, Stamp};
use crate::task::report::Reason;
use crate::task::storage::{Discovered, ObservationId, StoredState};
use crate::task::{paths, snapshots};
use crate::tracked_fs::reads::{Answer, Observation, Observer, Query, QueryKind};

/// Is given a query, and whether its path is known not to be a symlink. Tells whether the answer
/// may depend on another task's output.
pub type MayBeWritten<'a> = &'a (dyn Fn(&Query, bool) -> bool + Sync);

/// What one run has found out about the queries of its tasks.
#[derive(Default)]
pub struct Answers {
    /// All work of the run reads through this, so that a file is hashed once.
    observer: OnceLock<Arc<Observer>>,
    /// The stored observations that still hold, by id.
    confirmed: RwLock<HashMap<u64, Confirmation, BuildHasherDefault<IdHasher>>>,
}

#[derive(Clone, Copy)]
struct Confirmation {
    generation: u32,
    may_be_written: bool,
}

/// An id is the start of a digest, so it needs no more hashing.
#[derive(Default)]
struct IdHasher(u64);

impl Hasher for IdHasher {
    fn write(&mut self, bytes: &[u8]) {
        self.0 = bytes.first_chunk().map_or(0, |id| u64::from_ne_bytes(*id));
    }

    fn finish(&self) -> u64 {
        self.0
    }
}

impl Answers {
    pub fn observer(&self, table: &StampTable) -> &Arc<Observer> {
        let normalizer = table.project.normalizer();
        let new = || Arc::new(Observer::new(normalizer, snapshots::empty(), snapshots::empty()));
        self.observer.get_or_init(new)
    }

    /// What `queries`, which are sorted and distinct, are answered now.
    pub fn answer<'q>(
        &self,
        table: &StampTable,
        queries: impl Iterator<Item = &'q Query>,
    ) -> Discovered {
        let queries = Vec::from_iter(queries);
        let answers = queries.iter().zip(self.answer_all(table, &queries));
        let observe =
            |(query, (answer, _)): (&&Query, _)| Observation { query: (*query).clone(), answer };
        Discovered { trace: answers.map(observe).collect() }
    }

    /// Whether every observation of `state` that has one of these `ids` still holds. If so, it
    /// gives those that may depend on another task's output.
    pub fn confirm(
        &self,
        table: &StampTable,
        state: &StoredState,
        ids: &[ObservationId],
        may_be_written: MayBeWritten,
    ) -> Option<Vec<Observation>> {
        let generation = table.generation();
        let mut written = Vec::new();
        let mut unknown = Vec::new();
        let confirmed = read_lock(&self.confirmed);
        for id in ids {
            match confirmed.get(&u64::from_le_bytes(*id)).filter(|it| it.generation >= generation) {
                Some(Confirmation { may_be_written: false, .. }) => {}
                Some(_) => written.push(state.observation(id)?),
                None => unknown.push(id),
            }
        }
        drop(confirmed);
        if unknown.is_empty() {
            return Some(written);
        }

        let observations = unknown.iter().map(|id| state.observation(id));
        let observations = observations.collect::<Option<Vec<_>>>()?;
        let queries = Vec::from_iter(observations.iter().map(|seen| &seen.query));
        let answers =
            queries.is_sorted_by(|a, b| a < b).then(|| self.answer_all(table, &queries))?;
        let mut confirmations = Vec::with_capacity(unknown.len());
        for ((id, seen), (now, is_plain)) in unknown.into_iter().zip(observations).zip(answers) {
            let may_be_written =
                now.confirms(seen.answer).then(|| may_be_written(&seen.query, is_plain))?;
            confirmations
                .push((u64::from_le_bytes(*id), Confirmation { generation, may_be_written }));
            written.extend(may_be_written.then_some(seen));
        }
        write_lock(&self.confirmed).extend(confirmations);
        Some(written)
    }

    /// Each answer, with whether the query's path is known not to be a symlink.
    fn answer_all(&self, table: &StampTable, queries: &[&Query]) -> Vec<(Answer, bool)> {
        let mut answers = Vec::with_capacity(queries.len());
        for alike in queries.chunk_by(|a, b| a.kind == b.kind) {
            let names = alike.iter().map(|query| &query.name[..]);
            let by_observer = |queries| self.observer(table).answer_all(queries, None);
            match alike[0].kind {
                QueryKind::File => {
                    let paths: ByteList = names.collect();
                    let rows = rows(table, &paths).into_iter().zip(paths.iter());
                    answers.extend(rows.map(|(row, path)| {
                        (Answer::of_row(path, &row), row.stamp.symlink_digest == 0)
                    }));
                }
                QueryKind::Exists => {
                    let mut cursor = table.cursor();
                    answers.extend(alike.chunks(1).map(|query| {
                        let path = &query[0].name;
                        match table.confirmed_stamp(&mut cursor, path) {
                            Some(stamp) if stamp.exists() => {
                                (Answer::Present, stamp.symlink_digest == 0)
                            }
                            Some(stamp) => (Answer::Absent, stamp.symlink_digest == 0),
                            None => match cursor.lstat(path, b"") {
                                Ok(stat) if stat.kind != FileKind::Symlink => {
                                    (Answer::Present, true)
                                }
                                Err(error) if platform::is_absent(&error) => (Answer::Absent, true),
                                _ => (by_observer(query)[0], false),
                            },
                        }
                    }));
                }
                _ => answers.extend(by_observer(alike).into_iter().map(|answer| (answer, false))),
            }
        }
        answers
    }

    /// Before the work, lends the observer the stamps of the files that the `last` run read.
    pub fn lend_stamps(&self, table: &StampTable, last: &Discovered) {
        let files = &self.observer(table).files;
        let paths = QueryKind::File.paths_in(last.trace.iter());
        let paths: ByteList = paths.iter().filter(|path| files.latest(path).is_none()).collect();
        for (index, row) in rows(table, &paths).into_iter().enumerate() {
            files.insert(paths.share(index), row, None);
        }
    }

    /// After the work, gives the table the stamps of the files that were `discovered`.
    pub fn keep_stamps(&self, table: &StampTable, discovered: &Discovered) {
        let paths = QueryKind::File.paths_in(discovered.trace.iter());
        let stamps = self.observer(table).files.to_snapshot(&paths);
        stamps.listed.iter().for_each(|(path, stamp)| table.remember(path, stamp));
    }
}

/// What is at each of `paths` now. A file that cannot be read gets no hash.
fn rows(table: &StampTable, paths: &ByteList) -> Vec<Row> {
    let unreadable = || Row { stamp: Stamp::unreadable(), below: None };
    let Ok(stamps) = table.files(paths, OnUnreadable::CountAsChanged) else {
        return vec![unreadable(); paths.len()];
    };
    let row_of = |(path, stamp): (&[u8], Stamp)| match stamp.stat.kind {
        FileKind::Dir => {
            let set = table.directory(&[path, b"\0"].concat(), path, None);
            set.map_or_else(|_| unreadable(), |set| set.snapshot.row(0))
        }
        _ => Row { stamp, below: None },
    };
    stamps.iter().map(row_of).collect()
}

/// The queries that have another answer `now`, which holds the same queries as `last`. A query that
/// the last run had no one answer to is left out: that run was not cached, which is the reason.
pub fn differences<'a>(
    last: &'a Discovered,
    now: &'a Discovered,
) -> impl Iterator<Item = &'a Query> {
    let by_query = last.trace.chunk_by(|a, b| a.query == b.query).zip(&now.trace);
    by_query.filter_map(|(seen, now)| match seen {
        [seen] if seen.answer != Answer::Unknown && !now.answer.confirms(seen.answer) => {
            Some(&seen.query)
        }
        _ => None,
    })
}

/// Joins the reason that the declared inputs give with what changed among the discovered ones, in
/// the order that the documentation of [`Reason`] promises.
pub fn first_reason(
    declared: Option<Reason>,
    last: &Discovered,
    now: &Discovered,
) -> Option<Reason> {
    let changed = Vec::from_iter(differences(last, now));
    if changed.is_empty() {
        return declared;
    }
    let variable = changed.iter().find(|query| query.kind == QueryKind::Variable);
    let mut files = changed_paths(&changed, last);
    Some(match (declared, variable) {
        (
            Some(
                first @ (Reason::VersionChanged | Reason::InputChanged(_) | Reason::EnvChanged(_)),
            ),
            _,
        ) => first,
        (_, Some(variable)) => Reason::EnvChanged(String::from_utf8_lossy(&variable.name).into()),
        (Some(dependency @ Reason::DependencyChanged(_)), _) => dependency,
        (declared, None) => {
            if let Some(Reason::FilesChanged(declared)) = declared {
                files.extend(declared);
            }
            files.sort();
            files.dedup();
            Reason::FilesChanged(files)
        }
    })
}

/// If the project has moved, its paths outside the root stand for that change.
fn changed_paths(changed: &[&Query], last: &Discovered) -> Vec<PathBuf> {
    let path_of = |query: &&Query| match query.kind {
        QueryKind::RootIdentity => last.outside_root().map(paths::to_path_buf),
        _ => query.path().map(paths::to_path_buf),
    };
    changed.iter().filter_map(path_of).collect()
}

/// The names of the queries that no one answer is known to: those that changed during the work, or
/// could not be answered. A key with such a query in it would not describe what the work read.
pub fn without_one_answer(discovered: &Discovered) -> Vec<PathBuf> {
    let by_query = discovered.trace.chunk_by(|a, b| a.query == b.query);
    let without_one_answer =
        by_query.filter(|alike| alike.len() > 1 || alike[0].answer == Answer::Unknown);
    let name_of = |query: &Query| paths::to_path_buf(query.path().unwrap_or(&query.name));
    without_one_answer.map(|alike| name_of(&alike[0].query)).collect()
}

/// Whether every query of `all` still has the answer that the work got.
#[cfg(feature = "watch")]
pub fn still_hold<'a>(
    project: &crate::task::define::Project,
    mut all: impl Iterator<Item = &'a Discovered>,
) -> bool {
    let table = StampTable::new(project, true);
    let answers = Answers::default();
    all.all(|last| {
        let now = answers.answer(&table, last.queries());
        without_one_answer(last).is_empty() && differences(last, &now).next().is_none()
    })
}
