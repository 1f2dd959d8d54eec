//! What git's configuration says about ignoring.
//!
//! Git itself is asked, since the answer depends on includes, their conditions, quoting and a dozen
//! variables. `git config` runs no hook, and passes over a repository that another user owns.

use std::env;
use std::io;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::platform;

#[derive(Default)]
pub struct GitSettings {
    /// The user's own rules. The file need not exist.
    pub excludes_file: Option<PathBuf>,
    pub ignores_case: bool,
}

impl GitSettings {
    /// The settings in force at `top`, which is a repository's top or lies in none.
    pub fn at(top: &Path) -> GitSettings {
        GitSettings::from_git(top).unwrap_or_else(|error| {
            if !platform::is_absent(&error) {
                tracing::warn!(dir = %top.display(), %error, "git cannot tell its settings");
            }
            // This reader knows only a plain setting in the user's or the system's file.
            let excludes_file = ignore::gitignore::gitconfig_excludes_path();
            GitSettings { excludes_file, ignores_case: false }
        })
    }

    fn from_git(top: &Path) -> io::Result<GitSettings> {
        let set = config(top, &["--path", "--get", "core.excludesFile"])?.pop();
        let file = set.map(|name| platform::as_path(&name).to_owned()).or_else(default_excludes);
        Ok(GitSettings {
            excludes_file: file.filter(|file| file != Path::new("")).map(|file| top.join(file)),
            ignores_case: config(top, &["--bool", "--get", "core.ignoreCase"])? == [b"true"],
        })
    }

    /// The files in which git finds any setting at `top`.
    pub fn files(top: &Path) -> Vec<PathBuf> {
        let listed = config(top, &["--show-origin", "--name-only", "--list"]).unwrap_or_default();
        let files = listed.iter().filter_map(|field| field.strip_prefix(b"file:"));
        files.map(|file| top.join(platform::as_path(file))).collect()
    }
}

fn default_excludes() -> Option<PathBuf> {
    let dir = |variable| env::var_os(variable).filter(|dir| !dir.is_empty()).map(PathBuf::from);
    let in_home = || Some(dir("HOME").or_else(env::home_dir)?.join(".config"));
    Some(dir("XDG_CONFIG_HOME").or_else(in_home)?.join("git/ignore"))
}

/// The fields that `git config` prints. There are none for a setting that is not set.
fn config(dir: &Path, arguments: &[&str]) -> io::Result<Vec<Vec<u8>>> {
    let mut git = Command::new("git");
    // A hook has the first three set for its own repository, which need not be this one. The last
    // would make `git config` read another file than the rest of git does.
    for variable in ["GIT_DIR", "GIT_COMMON_DIR", "GIT_WORK_TREE", "GIT_CONFIG"] {
        git.env_remove(variable);
    }
    git.args(["config", "--null"]).args(arguments).current_dir(dir).stdin(Stdio::null());
    let output = git.output()?;
    if !matches!(output.status.code(), Some(0 | 1)) {
        return Err(io::Error::other(String::from_utf8_lossy(output.stderr.trim_ascii())));
    }
    let fields = output.stdout.split_inclusive(|&byte| byte == 0);
    let fields = fields.filter_map(|field| field.strip_suffix(b"\0"));
    Ok(fields.filter(|field| platform::representable(field)).map(Vec::from).collect())
}
