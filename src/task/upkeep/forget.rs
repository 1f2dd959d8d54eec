//! Forgetting a task that no longer exists, for `Graph::prune`.

use crate::error::Result;
use crate::outputs::{Remover, Verdict};
use crate::platform;
use crate::store::disk;
use crate::task::define::{Project, TaskCache};

/// Removes a task's outputs by the one rule, and then all that this checkout knows of it. The state
/// goes last, so that after a failure or a kill it still proves the remaining outputs to be the
/// task's.
pub fn forget(project: &Project, id: &str, remover: &mut Remover) -> Result<()> {
    let cache = &project.cache;
    let files = cache.task_files(id);
    let _lock = cache.lock_task(&files)??;
    let Ok(Some(last)) = cache.states().last_run(id) else { return Ok(()) };
    let recorded = &last.state.outputs;
    let warn_if_foreign = |path: &[u8], verdict, why: &str| {
        if verdict == Verdict::Foreign {
            let path = platform::as_path(path).display();
            cache.warn(Some(id), format_args!("{path} stays, since {why}"));
        }
    };
    for (index, path) in recorded.listed.paths.iter().enumerate() {
        let verdict = remover.remove_row_quietly(path, &recorded.row(index))?;
        warn_if_foreign(path, verdict, "it is not what the task left there");
    }
    // The journal names what a killed run was about to write in an area, and proves nothing.
    for path in files.journal().read().iter().filter(|it| recorded.listed.paths.find(it).is_none())
    {
        warn_if_foreign(path, remover.judge(path, &[]), "the run that named it did not finish");
    }
    remove_state(cache, id)
}

/// Removes all that this checkout knows of a task. The caller holds the task's lock.
pub(super) fn remove_state(cache: &TaskCache, id: &str) -> Result<()> {
    let files = cache.task_files(id);
    disk::remove_all(&files.private_dir())?;
    files.journal().discard();
    cache.states().remove(id)
}
