//! A git repository of the tree that lies outside it, with git's default settings.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

pub struct Git {
    dir: PathBuf,
    tree: PathBuf,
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
