//! The fixture that every test shares: a project in a temporary directory.

#![allow(dead_code, reason = "each test binary uses a part of it")]

mod system;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, SystemTime};
use std::{fs, io};

use restamp::{CacheDir, CacheStore, ChangeReport, Hooks, Style};
pub use system::*;

pub const ALL_STYLES: [Style; 5] =
    [Style::Exists, Style::LastModified, Style::Hash, Style::Full, Style::Sha1];

/// Names given to its methods are relative to its root. Its cache is in `.cache`.
pub struct Project {
    root: PathBuf,
    _temp: tempfile::TempDir,
}

impl Project {
    pub fn new() -> Project {
        Project::inside(&std::env::temp_dir())
    }

    pub fn inside(dir: &Path) -> Project {
        let temp = tempfile::tempdir_in(dir).unwrap();
        set_mode(temp.path(), 0o755).unwrap();
        let root = dunce::canonicalize(temp.path()).unwrap().join("project");
        fs::create_dir(&root).unwrap();
        Project { root, _temp: temp }
    }

    pub fn with(files: &[(&str, &str)]) -> Project {
        let project = Project::new();
        files.iter().for_each(|(name, content)| drop(project.write(name, content)));
        project
    }

    /// A copy with times and modes kept, cache included.
    pub fn copy(&self) -> Project {
        let copy = Project::new();
        copy_contents(&self.root, &copy.root);
        copy
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.root.join(name)
    }

    /// A path beside the root, which is cleaned up with it.
    pub fn outside(&self, name: &str) -> PathBuf {
        self.root.with_file_name(name)
    }

    pub fn cache(&self) -> CacheDir {
        CacheDir::new(&self.root, ".cache").unwrap()
    }

    pub fn store(&self, name: &str) -> CacheStore {
        self.cache().store(name)
    }

    /// Writes a file in place, and makes its parents.
    pub fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.with_parents(name);
        fs::write(&path, content).unwrap();
        path
    }

    pub fn read(&self, name: impl AsRef<Path>) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    /// Whether anything is there, be it a dangling link.
    pub fn exists(&self, name: impl AsRef<Path>) -> bool {
        self.path(name).symlink_metadata().is_ok()
    }

    pub fn mkdir(&self, name: impl AsRef<Path>) {
        fs::create_dir_all(self.path(name)).unwrap();
    }

    /// Removes a file, a link or a whole directory.
    pub fn remove(&self, name: impl AsRef<Path>) {
        let path = self.path(name);
        if path.is_symlink() || path.is_dir() {
            fs::remove_dir_all(path)
        } else {
            fs::remove_file(path)
        }
        .unwrap();
    }

    pub fn rename(&self, from: impl AsRef<Path>, to: impl AsRef<Path>) {
        fs::rename(self.path(from), self.with_parents(to)).unwrap();
    }

    /// Makes `name` a link to `target`, in place of any file or link.
    pub fn link(&self, name: impl AsRef<Path>, target: impl AsRef<Path>) {
        let path = self.with_parents(name);
        // On Windows, a symlink to a directory is removed as a directory is.
        if fs::remove_file(&path).is_err() && path.is_symlink() {
            fs::remove_dir(&path).unwrap();
        }
        symlink(target, path).unwrap();
    }

    pub fn chmod(&self, name: impl AsRef<Path>, mode: u32) {
        set_mode(self.path(name), mode).unwrap();
    }

    pub fn mode(&self, name: impl AsRef<Path>) -> u32 {
        mode_of(&self.path(name).metadata().unwrap())
    }

    pub fn mtime(&self, name: impl AsRef<Path>) -> SystemTime {
        self.path(name).metadata().unwrap().modified().unwrap()
    }

    /// Whether its file system counts whole seconds.
    pub fn has_coarse_times(&self) -> bool {
        change_time_of(&self.root.metadata().unwrap()).1 == 0
    }

    pub fn set_mtime(&self, name: impl AsRef<Path>, time: SystemTime) {
        filetime::set_file_mtime(self.path(name), time.into()).unwrap();
    }

    fn with_parents(&self, name: impl AsRef<Path>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        path
    }

    /// A successful `diff_inputs` on the store `diff`, and its report.
    pub fn diff(&self, style: Style, names: &[&str]) -> ChangeReport {
        let files = names.iter().map(|name| self.path(name));
        restamp::diff_inputs(&self.store("diff"), style, files, |report| {
            io::Result::Ok(report.clone())
        })
        .unwrap()
    }

    /// Paths as text with `/` between names, relative to the root where they are under it.
    pub fn names(&self, paths: impl IntoIterator<Item: AsRef<Path>>) -> Vec<String> {
        let name =
            |path: &Path| with_slashes(path.strip_prefix(&self.root).unwrap_or(path).display());
        paths.into_iter().map(|path| name(path.as_ref())).collect()
    }

    /// Every entry below `dir` with its inode and ctime. Two are equal only if nothing was written.
    pub fn disk_state(&self, dir: impl AsRef<Path>) -> BTreeMap<PathBuf, (u64, i64, i64)> {
        let (mut state, mut waiting) = (BTreeMap::new(), vec![self.path(dir)]);
        while let Some(path) = waiting.pop() {
            let metadata = path.symlink_metadata().unwrap();
            if metadata.is_dir() {
                waiting.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            }
            let (seconds, nanos) = change_time_of(&metadata);
            state.insert(path, (inode_of(&metadata), seconds, nanos));
        }
        state
    }

    /// Runs `work` as the owner of the project and not as root, whom permissions do not stop.
    pub fn unprivileged<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        unprivileged(|| self.disk_state("..").into_keys().collect(), work)
    }

    /// A command that runs an example in the root, after building it if need be.
    pub fn example(&self, name: &str) -> Command {
        static BUILT: Mutex<BTreeMap<String, PathBuf>> = Mutex::new(BTreeMap::new());
        // There is no cargo under Wine, so `scripts/test-windows` builds the examples first.
        let find = || match std::env::var_os("RESTAMP_TEST_EXAMPLES") {
            Some(dir) => Path::new(&dir).join(name),
            None => build_example(name),
        };
        let mut command =
            Command::new(BUILT.lock().unwrap().entry(name.into()).or_insert_with(find));
        command.current_dir(&self.root);
        command
    }
}

/// Builds as the cargo that runs this test does, so that no dependency is compiled twice. Gives the
/// program's path.
fn build_example(name: &str) -> PathBuf {
    let mut build = Command::new(env!("CARGO"));
    build.current_dir(env!("CARGO_MANIFEST_DIR")).args(["build", "--quiet", "--example", name]);
    if std::env::var_os("RESTAMP_TEST_WORKSPACE").is_some() {
        build.args(["--workspace", "--all-features"]);
    }
    build.args(cfg!(feature = "watch").then_some("--features=watch"));
    build.args(cfg!(feature = "bucket").then_some("--features=bucket"));
    build.args(cfg!(feature = "remote").then_some("--features=remote"));
    // Cargo sets these for a test, and the build script of `ring` reruns when they change.
    for (variable, _) in std::env::vars_os() {
        let text = variable.to_string_lossy();
        if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
            build.env_remove(variable);
        }
    }
    let output = build.arg("--message-format=json-render-diagnostics").output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let messages = serde_json::Deserializer::from_slice(&output.stdout).into_iter();
    let mut messages = messages.map(|message: Result<serde_json::Value, _>| message.unwrap());
    let built = messages.find(|it| it["target"]["name"] == name && it["executable"].is_string());
    built.expect("cargo names the example")["executable"].as_str().unwrap().into()
}

/// A command that runs one test of this binary, be it ignored or not.
///
/// The harness succeeds if a name matches nothing, so that is checked here.
pub fn own_test(name: &str) -> Command {
    static LISTED: LazyLock<String> = LazyLock::new(|| {
        let listing = Command::new(std::env::current_exe().unwrap()).arg("--list").output();
        String::from_utf8(listing.unwrap().stdout).unwrap()
    });
    assert!(LISTED.lines().any(|line| line.strip_suffix(": test") == Some(name)), "no test {name}");
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--include-ignored", "--exact", "--nocapture", name]);
    command
}

/// `text` with `/` for each `\` on Windows, so that a path in it reads the same on every system.
pub fn with_slashes(text: impl ToString) -> String {
    text.to_string().replace(std::path::MAIN_SEPARATOR, "/")
}

/// A line for `sh` that waits until `condition` succeeds, and exits with 1 after a minute or more.
/// macOS has no `timeout`.
pub fn sh_wait_until(condition: &str) -> String {
    format!("n=0; until {condition}; do [ $((n += 1)) -lt 6000 ] || exit 1; sleep 0.01; done")
}

/// Hooks under which every file is old enough to trust, with no sleep.
pub fn later() -> Hooks {
    Hooks { clock_ahead: Duration::from_secs(60), ..Hooks::default() }
}

/// Runs `work` under `hooks`, and also gives the name and path of each step that restamp took.
pub fn steps<T>(hooks: Hooks, work: impl FnOnce() -> T) -> (T, Vec<(&'static str, PathBuf)>) {
    let steps = Arc::new(Mutex::new(Vec::new()));
    let seen = steps.clone();
    let on_step = move |name, path: &Path| {
        seen.lock().unwrap().push((name, path.to_owned()));
        Ok(())
    };
    let output = Hooks { on_step: Some(Arc::new(on_step)), ..hooks }.apply(work);
    let steps = steps.lock().unwrap().clone();
    (output, steps)
}

/// The failure of a closure.
pub fn fail<T>() -> io::Result<T> {
    Err(io::Error::other("the work failed"))
}
