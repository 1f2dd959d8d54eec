//! Answering a task's discovered queries again, and judging the answers.

use std::path::PathBuf;

use crate::task::define::Project;
use crate::task::report::Reason;
use crate::task::storage::Discovered;
use crate::task::{paths, snapshots};
use crate::tracked_fs::reads::{Answer, Observation, Observer, Query, QueryKind};

/// An observer that does not hash again the files that `known` has stamped.
pub fn observer(project: &Project, known: &Discovered) -> Observer {
    Observer::new(project.normalizer(), known.stamps.clone(), snapshots::empty())
}

/// What `queries`, which are sorted and distinct, are answered now.
pub fn answer<'q>(observer: &Observer, queries: impl Iterator<Item = &'q Query>) -> Discovered {
    let queries = Vec::from_iter(queries);
    let answers = observer.answer_all(&queries, None);
    let observe =
        |(query, answer): (&&Query, Answer)| Observation { query: (*query).clone(), answer };
    with_stamps(observer, queries.iter().zip(answers).map(observe).collect())
}

/// `trace` is sorted.
pub fn with_stamps(observer: &Observer, trace: Vec<Observation>) -> Discovered {
    let stamps = observer.files.to_snapshot(&QueryKind::File.paths_in(trace.iter()));
    Discovered { trace, stamps }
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

/// Joins the reason that the declared inputs give with what changed among the discovered ones, in the
/// order that the documentation of [`Reason`] promises.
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

/// Whether every query still has the answer that the work got.
#[cfg(feature = "watch")]
pub fn still_holds(project: &Project, last: &Discovered) -> bool {
    let now = answer(&observer(project, last), last.queries());
    without_one_answer(last).is_empty() && differences(last, &now).next().is_none()
}
