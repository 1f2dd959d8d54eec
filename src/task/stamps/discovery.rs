//! Checking what a task discovered, and turning a difference into a reason.
//!
//! Say the work finds no `public/index.html` in its area, and writes a default. That answer is an
//! input, since another checkout may have a user's file there. The file exists afterwards, but it
//! would be cleared before the work ran again. So a task's `own` outputs in its areas count as absent.

use std::path::PathBuf;

use super::shared::SharedStamps;
use crate::parallel::threads::{read_lock, write_lock};
use crate::stamp::ByteList;
use crate::store::ExternalDirs;
use crate::task::paths;
use crate::task::report::Reason;
use crate::task::storage::{ObservationId, StoredState};
use crate::tracked_fs::reads::{Finding, Observation, Query, QueryKind, Trace, View};

/// Is given a query, and whether its path is known not to be a symlink. Tells whether the answer
/// may depend on another task's output.
pub type MayBeWritten<'a> = &'a (dyn Fn(&Query, bool) -> bool + Sync);

impl SharedStamps<'_> {
    /// Whether every observation of `state` that has one of these `ids` still holds. If so, it
    /// gives those that may depend on another task's output.
    ///
    /// Many tasks share an observation, so one that held in this generation is not even decoded.
    pub fn confirm(
        &self,
        state: &StoredState,
        ids: &[ObservationId],
        own: &ByteList,
        may_be_written: MayBeWritten,
    ) -> Option<Vec<Observation>> {
        let generation = self.generation();
        let (mut written, mut unknown) = (Vec::new(), Vec::new());
        let is_hidden = |path: &[u8]| paths::covers(own, path);
        let may_hide = |path: &[u8]| is_hidden(path) || paths::below(own, path).next().is_some();
        let is_same_for_all =
            |seen: &Observation| own.is_empty() || !seen.query.path().is_some_and(&may_hide);
        let confirmed = read_lock(&self.confirmed);
        for id in ids {
            let known = confirmed.get(&u64::from_le_bytes(*id)).filter(|it| it.0 >= generation);
            if own.is_empty() && matches!(known, Some((_, false))) {
                continue;
            }
            let seen = state.observation(id)?;
            match known.filter(|_| is_same_for_all(&seen)) {
                Some((_, is_written)) => written.extend(is_written.then_some(seen)),
                None => unknown.push((u64::from_le_bytes(*id), seen)),
            }
        }
        drop(confirmed);
        if unknown.is_empty() {
            return Some(written);
        }

        unknown.is_sorted_by_key(|(_, seen)| seen).then_some(())?;
        let findings =
            self.observer.check(unknown.iter().map(|(_, seen)| seen), View::hiding(&is_hidden));
        let mut confirmations = Vec::with_capacity(unknown.len());
        for ((id, seen), finding) in unknown.into_iter().zip(findings) {
            let is_written =
                finding.holds.then(|| may_be_written(&seen.query, finding.is_plain))?;
            confirmations.extend(is_same_for_all(&seen).then_some((id, (generation, is_written))));
            written.extend(is_written.then_some(seen));
        }
        write_lock(&self.confirmed).extend(confirmations);
        Some(written)
    }

    /// The queries of `last` with their present answers, and those of them whose answer has changed.
    /// A query that had no one answer is not among the latter: that run was not cached, which is
    /// the reason.
    pub fn recheck(&self, last: &Trace, own: &ByteList) -> (Trace, Vec<Query>) {
        let findings =
            self.observer.check(last.iter(), View::hiding(&|path| paths::covers(own, path)));
        let unsure = Vec::from_iter(last.without_one_answer());
        let (mut now, mut changed) = (Vec::new(), Vec::new());
        for (Observation { query, .. }, Finding { holds, now: answer, .. }) in
            last.iter().zip(findings)
        {
            changed
                .extend((!holds && unsure.binary_search(&query).is_err()).then(|| query.clone()));
            now.push(Observation { query: query.clone(), answer });
        }
        now.dedup();
        (Trace::of_sorted(now), changed)
    }
}

/// Joins the reason that the declared inputs give with what changed among the discovered ones, in
/// the order that the documentation of [`Reason`] promises.
pub fn first_reason(declared: Option<Reason>, last: &Trace, changed: &[Query]) -> Option<Reason> {
    if changed.is_empty() {
        return declared;
    }
    let variable = changed.iter().find(|query| query.kind == QueryKind::Variable);
    let mut files = changed_paths(changed, last);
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
fn changed_paths(changed: &[Query], last: &Trace) -> Vec<PathBuf> {
    let path_of = |query: &Query| match query.kind {
        QueryKind::RootIdentity => {
            last.outside_root(&ExternalDirs::default()).map(paths::to_path_buf)
        }
        QueryKind::WorkingDirectory => Some(".".into()),
        _ => Some(paths::to_path_buf(query.path().unwrap_or(&query.name))),
    };
    changed.iter().filter_map(path_of).collect()
}
