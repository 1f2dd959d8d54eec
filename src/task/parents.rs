//! Making the directories that outputs go in.

use std::fs;

use super::state::Home;
use super::tree::{self, Flat};
use super::{Job, outputs};
use crate::error::{Error, ErrorKind, IoContext, Result};
use crate::platform;
use crate::stamp::ByteList;
use crate::store::disk;

/// Makes the directories that the work expects to find.
pub fn prepare(job: &Job) -> Result<()> {
    let spec = job.spec;
    let parents = spec.outputs.iter().filter_map(|key| tree::parents(key).next_back());
    let named = spec.output_dirs.iter().map(|key| &key[..]).chain(spec.areas.iter());
    create(job, &tree::sorted(parents.chain(named)))
}

pub fn create(job: &Job, dirs: &ByteList) -> Result<()> {
    for key in dirs.iter() {
        let dir = job.site.path_of(key);
        if fs::create_dir_all(&dir).is_err() {
            make_way(job, key)?;
            fs::create_dir_all(&dir).cannot("create", &dir)?;
        }
    }
    Ok(())
}

/// Deletes a file on the way to `dir` that another task left when it still had that output. That
/// task may be gone, or run later, so it cannot be waited for.
fn make_way(job: &Job, dir: &[u8]) -> Result<()> {
    let is_file = |key: &&[u8]| job.site.path_of(key).is_file();
    let Some(file) = tree::parents(dir).chain([dir]).find(is_file) else { return Ok(()) };
    let present = job.site.output_scanner().scan(&tree::sorted([file]), None)?.snapshot;
    let states = Home::all(&job.site.cache)?.into_iter().filter_map(|it| it.read().ok().flatten());
    let is_left_over = !job.spec.inputs.takes(file)
        && !(job.is_claimed)(file)
        && (states.map(|stored| stored.state.outputs))
            .any(|recorded| outputs::is_in(&Flat::of(&recorded), file, &present.listed.stamp(0)));
    let removed = match is_left_over {
        true => disk::remove(&job.site.path_of(file)),
        false => {
            let cause = format_args!(
                "it is a file, and the task `{}` needs a directory there for its outputs",
                job.spec.id()
            );
            Err(Error::at(ErrorKind::Task, "use", platform::as_path(file), cause))
        }
    };
    // A task beside this one may have made way already.
    if is_file(&file) { removed } else { Ok(()) }
}
