//! Creating the directories that outputs go in.

use std::fs;

use super::delete;
use super::owner::Owner;
use crate::error::{IoContext, Result};
use crate::stamp::ByteList;
use crate::task::paths;

/// Creates what the work expects to find: each output's parent, each output directory, each area.
pub fn create_declared_dirs(owner: Owner) -> Result<()> {
    let task = owner.task;
    let parents = task.outputs.iter().filter_map(paths::parent);
    let dirs = task.output_dirs.iter().map(|dir| &dir[..]).chain(task.areas.iter());
    create_dirs(owner, &paths::sorted(parents.chain(dirs)))
}

pub fn create_dirs(owner: Owner, dirs: &ByteList) -> Result<()> {
    for dir in dirs.iter() {
        let absolute = owner.project.absolute(dir);
        if !absolute.is_dir() && fs::create_dir_all(&absolute).is_err() {
            delete::remove_blocker(owner, dir)?;
            fs::create_dir_all(&absolute).cannot("create", &absolute)?;
        }
    }
    Ok(())
}
