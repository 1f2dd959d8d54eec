//! A git repository of the tree that lies outside it, with git's default settings.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub struct Git {
    dir: PathBuf,
    tree: PathBuf,
}

/// Debian ends the kernel's `.gitignore` with these lines, which ignore the whole top level.
const DEBIAN_RULES: [&str; 2] = ["/*", "!/debian/"];

/// `tree`, unless it has rules that keep git from walking it. Then it is a `copy` without them.
pub fn walkable(tree: &Path, copy: PathBuf) -> PathBuf {
    let rules = fs::read_to_string(tree.join(".gitignore")).unwrap_or_default();
    if !rules.lines().any(|rule| rule == DEBIAN_RULES[0]) {
        return tree.to_owned();
    }
    output(Command::new("cp").arg("-a").arg(tree).arg(&copy));
    let kept = Vec::from_iter(rules.lines().filter(|rule| !DEBIAN_RULES.contains(rule)));
    // The copy may be a symlink that leads back into the tree.
    fs::remove_file(copy.join(".gitignore")).unwrap();
    fs::write(copy.join(".gitignore"), kept.join("\n") + "\n").unwrap();
    rustix::fs::sync();
    copy
}

impl Git {
    /// Commits the files of `list`, without their content, which `git status` never reads.
    pub fn index(dir: &Path, tree: &Path, list: &Path) -> Git {
        let git = Git { dir: dir.to_owned(), tree: tree.to_owned() };
        output(&mut git.command(&["init", "--quiet"]));
        let mut add = git.command(&["update-index", "--add", "--info-only", "-z", "--stdin"]);
        output(add.stdin(File::open(list).unwrap()));
        let root = output(&mut git.command(&["write-tree", "--missing-ok"]));
        let commit = output(&mut git.command(&["commit-tree", "-m", "The tree", &root]));
        output(&mut git.command(&["update-ref", "HEAD", &commit]));
        output(&mut git.command(&["update-index", "--refresh"]));
        let changes = output(&mut git.command(&["status", "--porcelain", "-uno"]));
        assert_eq!(changes, "", "git must have no change to report");
        git
    }

    /// Has git remember the listings of directories, in its untracked cache.
    pub fn remembering(self) -> Git {
        output(&mut self.command(&["config", "core.untrackedCache", "true"]));
        self
    }

    pub fn command(&self, args: &[&str]) -> Command {
        let mut git = Command::new("git");
        git.args(["-c", "user.name=bench", "-c", "user.email=bench@example.com"]).args(args);
        git.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        git.env("GIT_CONFIG_NOSYSTEM", "1").env("GIT_DIR", &self.dir);
        git.env("GIT_WORK_TREE", &self.tree).current_dir(&self.tree);
        git
    }
}

fn output(command: &mut Command) -> String {
    let output = command.stderr(Stdio::inherit()).output().expect("git is installed");
    assert!(output.status.success(), "{command:?} failed");
    String::from_utf8_lossy(&output.stdout).trim().to_owned()
}
