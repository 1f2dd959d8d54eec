//! Comparing a stored result with what the work makes from scratch, to catch a wrong hit.

use serde::{Serialize, de::DeserializeOwned};

use super::store;
use super::task_run::TaskRun;
use super::up_to_date::Check;
use crate::error::{Error, ErrorKind, Result};
use crate::task::report::FirstFew;
use crate::task::snapshots;
use crate::task::storage::{Ending, TaskState};
use crate::value;

/// Fails unless the `fresh` run, whose work returned `value`, made what the `hit` holds. If it did,
/// `fresh` becomes that hit, with the stamps of the new files. Nothing is stored.
pub fn confirm<T: Serialize + DeserializeOwned>(
    run: &TaskRun,
    check: &Check,
    hit: &TaskState,
    fresh: &mut TaskState,
    value: &T,
) -> Result<()> {
    if let Some(changed) = store::changed_during_work(run, check, fresh) {
        run.owner()
            .warn(format_args!("the result is not verified: {changed} changed while the task ran"));
        return Ok(());
    }
    compare(hit, fresh, value)?;
    fresh.value = hit.value.clone();
    fresh.header.output_hash = hit.header.output_hash;
    fresh.header.ending = Ending::Cached;
    Ok(())
}

fn compare<T: Serialize + DeserializeOwned>(
    stored: &TaskState,
    fresh: &TaskState,
    value: &T,
) -> Result<()> {
    let paths = snapshots::differences(&stored.outputs, &fresh.outputs);
    let mut differing = Vec::new();
    if stored.value != fresh.value && !is_same_value(stored, value) {
        differing.push("the value".to_owned());
    }
    if !paths.is_empty() {
        differing.push(FirstFew("output", &paths).to_string());
    }
    if differing.is_empty() {
        return Ok(());
    }
    let message = format_args!(
        "the cached result of the task `{}` differs from a new run in {}: the work reads something \
         that is not in its key, or is not reproducible",
        stored.header.id,
        differing.join(" and ")
    );
    Err(Error::new(ErrorKind::Mismatch, message).about(paths.first()))
}

/// Two encodings of one value differ if it holds a hash map. A key's digest ignores that order.
fn is_same_value<T: Serialize + DeserializeOwned>(stored: &TaskState, value: &T) -> bool {
    let digest = |value: &T| value::key_digest(value).ok();
    let stored = value::decode::<T>(&stored.value).ok().as_ref().and_then(digest);
    stored.is_some() && stored == digest(value)
}
