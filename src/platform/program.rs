//! Which file the name of a program stands for.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::{env, io};

/// Whether the name of a program is a path, and so is not looked up on `PATH`.
pub fn has_directory(name: &Path) -> bool {
    name.file_name() != Some(name.as_os_str())
}

/// The file that `Command` would start for `name`. `tried` is given each path that is looked at.
///
/// # Errors
/// As when a program is started: `PermissionDenied` if all that was found cannot be run, and
/// otherwise `NotFound`.
pub fn find_program(name: &Path, mut tried: impl FnMut(&Path)) -> io::Result<PathBuf> {
    let dirs = if has_directory(name) { vec![PathBuf::new()] } else { program_dirs() };
    let spellings = spellings_of(name);
    let mut kind = io::ErrorKind::NotFound;
    for path in dirs.iter().flat_map(|dir| spellings.iter().map(|name| dir.join(name))) {
        tried(&path);
        match path.metadata() {
            Ok(found) if found.is_file() && may_execute(&path) => return std::path::absolute(path),
            Ok(_) => kind = io::ErrorKind::PermissionDenied,
            Err(_) => {}
        }
    }
    Err(kind.into())
}

fn program_dirs() -> Vec<PathBuf> {
    let path = env::var_os("PATH");
    if !cfg!(windows) {
        // An empty entry stands for the working directory.
        return env::split_paths(&path.unwrap_or("/bin:/usr/bin".into())).collect();
    }
    let own = env::current_exe().ok().and_then(|exe| Some(exe.parent()?.to_owned()));
    let system = env::var_os("SystemRoot").map(PathBuf::from);
    let system = system.into_iter().flat_map(|dir| [dir.join("System32"), dir]);
    let dirs = own.into_iter().chain(system).chain(path.iter().flat_map(env::split_paths));
    dirs.filter(|dir| !dir.as_os_str().is_empty()).collect()
}

/// On Windows a name gets each extension of `PATHEXT` in turn, unless it has one of them.
fn spellings_of(name: &Path) -> Vec<OsString> {
    if !cfg!(windows) {
        return vec![name.into()];
    }
    let listed = env::var("PATHEXT").unwrap_or(".COM;.EXE;.BAT;.CMD".into()).to_lowercase();
    let extensions = || listed.split(';').filter_map(|it| it.strip_prefix('.'));
    match name.extension() {
        Some(own) if extensions().any(|it| own.eq_ignore_ascii_case(it)) => vec![name.into()],
        _ => extensions().map(|it| [name.as_os_str(), it.as_ref()].join(OsStr::new("."))).collect(),
    }
}

#[cfg(unix)]
fn may_execute(path: &Path) -> bool {
    rustix::fs::access(path, rustix::fs::Access::EXEC_OK).is_ok()
}

#[cfg(not(unix))]
fn may_execute(_: &Path) -> bool {
    true
}
