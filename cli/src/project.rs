//! The project's root, its cache, and where in it restamp was started.

use std::ffi::OsStr;
use std::path::{Component, Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use restamp::CacheDir;
use restamp::task::{Retention, TaskCache};

use crate::console;

pub const CACHE: &str = ".restamp";
pub const TASKS_FILE: &str = "tasks.toml";
/// How the id of each task of `run` begins. No module of `tasks.toml` may have this name.
pub const RUN_MODULE: &str = "@run/";
/// The module by which `clean` knows the results of `each`.
pub const EACH_MODULE: &str = "@each";
/// The `sub` of the cache that holds the stores of `each`.
pub const EACH_DIR: &str = "each";

pub struct Project {
    /// The root and the working directory are absolute, and have no symlink in them.
    pub root: PathBuf,
    pub working_dir: PathBuf,
    pub cache: CacheDir,
}

impl Project {
    /// The project of `run`, `each` and the housekeeping.
    pub fn find() -> Result<Project> {
        Project::nearest_with(&[CACHE, ".git"])
    }

    /// The project of `build`, whose commands and paths are relative to `tasks.toml`.
    pub fn of_tasks_file() -> Result<Project> {
        Project::nearest_with(&[TASKS_FILE])
    }

    fn nearest_with(names: &[&str]) -> Result<Project> {
        let working_dir = dunce::canonicalize(".").context("cannot find the working directory")?;
        let is_root = |dir: &&Path| names.iter().any(|name| dir.join(name).exists());
        let root = working_dir.ancestors().find(is_root).unwrap_or(&working_dir).to_owned();
        let cache = CacheDir::new(&root, CACHE)?.on_progress(|hashed| {
            let (done, total) = (hashed.files_done(), hashed.files_total());
            console::progress(format_args!("hashed {done} of {total} files"));
        });
        Ok(Project { root, working_dir, cache })
    }

    /// The tasks of `run` and of `build` share one cache, so each knows the outputs of the others.
    pub fn tasks(&self) -> TaskCache {
        TaskCache::new(&self.cache).auto_collect(retention())
    }

    /// The absolute form of a path that the user gave.
    pub fn locate(&self, given: &Path) -> PathBuf {
        let mut path = self.working_dir.clone();
        for component in given.components() {
            match component {
                Component::CurDir => {}
                Component::ParentDir if !path.is_symlink() => _ = path.pop(),
                component => path.push(component),
            }
        }
        if path.starts_with(&self.root) {
            return path;
        }
        // A shell's `$PWD` may reach the project through a symlink.
        let through_symlink =
            Vec::from_iter(path.ancestors()).into_iter().rev().find_map(|above| {
                let resolved = dunce::canonicalize(above).ok()?;
                let below = path.strip_prefix(above).ok()?;
                resolved.starts_with(&self.root).then(|| resolved.iter().chain(below).collect())
            });
        through_symlink.unwrap_or(path)
    }

    /// An absolute path as it is named in every checkout: relative to the root if it is under it.
    pub fn under_root<'a>(&self, path: &'a Path) -> &'a Path {
        path.strip_prefix(&self.root).unwrap_or(path)
    }

    /// An absolute path as the user would type it in the working directory.
    pub fn shorten(&self, path: &Path) -> PathBuf {
        let mut up = PathBuf::new();
        for dir in self.working_dir.ancestors().take_while(|dir| dir.starts_with(&self.root)) {
            if let Ok(below) = path.strip_prefix(dir) {
                return up.join(below);
            }
            up.push("..");
        }
        path.to_owned()
    }
}

/// What the cache keeps to by itself.
pub fn retention() -> Retention {
    Retention::new().max_size(10 << 30).max_age(Duration::from_secs(30 * 86_400))
}

/// The glob that matches `path`, with `/` between its names.
pub fn glob_of(path: &Path) -> String {
    glob_from_bytes(path.as_os_str(), |character, glob| match character {
        std::path::MAIN_SEPARATOR => glob.push('/'),
        '*' | '?' | '[' | ']' | '{' | '}' => glob.extend(['[', character, ']']),
        #[cfg(unix)]
        '\\' => glob.push_str(r"\\"),
        '!' if glob.is_empty() => glob.push_str(r"\!"),
        _ => glob.push(character),
    })
}

/// A glob is text, so each byte that is not UTF-8 becomes a `?`, which matches one byte.
pub fn glob_from_bytes(bytes: &OsStr, push: impl Fn(char, &mut String)) -> String {
    let mut glob = String::new();
    for chunk in bytes.as_encoded_bytes().utf8_chunks() {
        chunk.valid().chars().for_each(|character| push(character, &mut glob));
        glob.extend(chunk.invalid().iter().map(|_| '?'));
    }
    glob
}
