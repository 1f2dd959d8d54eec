//! A project with a few small tools, each of which notes its calls.

use std::path::Path;
use std::process::{Command, Output};
use std::{env, fs};

use crate::common::{Project, with_slashes};

pub const RESTAMP: &str = env!("CARGO_BIN_EXE_restamp");

/// Each tool's name, and its text for `sh` and for `cmd`.
const TOOLS: [(&str, &str, &str); 3] = [
    // Copies a file, and says so on both streams. It fails with 3 on the content `bad`.
    (
        "copy-file",
        r#"cp "$1" "$2"; echo out; echo err >&2; [ "$(cat "$1")" != bad ] || exit 3"#,
        "for /f %%t in (%~1) do set text=%%t\ntype %1 >%2\necho out\n>&2 echo err\nif \"%text%\"==\"bad\" exit /b 3",
    ),
    // Prints a line for each file that holds `odd`, and fails on one that holds `bad`.
    (
        "check",
        r#"for f; do case $(cat "$f") in odd) echo "odd $f";; bad) exit 3;; esac; done"#,
        ":next\nif \"%~1\"==\"\" exit /b 0\nfor /f %%t in (%~1) do set text=%%t\nif \"%text%\"==\"odd\" echo odd %~1\n\
         if \"%text%\"==\"bad\" exit /b 3\nshift\ngoto next",
    ),
    ("fix", r#"echo fixed >"$1""#, ">%1 echo fixed"),
];

pub fn project(files: &[(&str, &str)]) -> Project {
    let project = Project::with(files);
    project.mkdir(".git");
    for (name, for_sh, for_cmd) in TOOLS {
        project.tool(name, if cfg!(windows) { for_cmd } else { for_sh });
    }
    project
}

pub struct Ended {
    pub code: i32,
    /// Both streams have `\n` and `/` on every system.
    pub stdout: String,
    pub stderr: String,
    /// The arguments of each call of a tool, sorted.
    pub calls: Vec<String>,
}

pub trait Program {
    /// Puts a script on the `PATH`, outside the project.
    fn tool(&self, name: &str, text: &str);
    /// A command that runs in the root, and finds the tools and restamp.
    fn command(&self, program: &str) -> Command;
    fn finish(&self, command: &mut Command) -> Ended;
    /// Takes the calls of tools that there have been since the last time.
    fn calls(&self) -> Vec<String>;

    /// Runs restamp with words that are separated by spaces.
    fn restamp(&self, line: &str) -> Ended {
        self.finish(self.command(RESTAMP).args(line.split(' ')))
    }

    fn restamp_in(&self, dir: &Path, line: &str) -> Ended {
        self.finish(self.command(RESTAMP).current_dir(dir).args(line.split(' ')))
    }

    fn sh(&self, line: &str) -> Ended {
        self.finish(self.command("sh").args(["-c", line]))
    }
}

impl Program for Project {
    fn tool(&self, name: &str, text: &str) {
        let path = self.outside("tools").join(name);
        if cfg!(windows) {
            let text = format!("@echo off\n>>\"%CALLS%\" echo.%*\n{text}\n");
            self.write(path.with_extension("cmd"), text.replace('\n', "\r\n"));
            return;
        }
        // If this process wrote the script, a fork on another thread could keep it busy.
        let draft = self.outside("tools/draft");
        self.write(&draft, format!("#!/bin/sh\necho \"$*\" >>\"$CALLS\"\n{text}\n"));
        self.chmod(&draft, 0o755);
        assert!(Command::new("cp").args([draft, path]).status().unwrap().success());
    }

    fn command(&self, program: &str) -> Command {
        let own = [self.outside("tools"), Path::new(RESTAMP).parent().unwrap().to_owned()];
        let inherited = env::var_os("PATH").unwrap();
        let path = env::join_paths(own.into_iter().chain(env::split_paths(&inherited))).unwrap();
        let mut command = Command::new(program);
        command.current_dir(self.root()).env("PATH", path).env("CALLS", self.outside("calls"));
        for (name, _) in env::vars_os() {
            let prefixes = ["RESTAMP_REMOTE", "GIT_", "CLICOLOR", "NO_COLOR", "MAKE"];
            if prefixes.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
                command.env_remove(name);
            }
        }
        command
    }

    fn finish(&self, command: &mut Command) -> Ended {
        let Output { status, stdout, stderr } = command.output().unwrap();
        let (stdout, stderr) = (text_of(&stdout), text_of(&stderr));
        Ended { code: status.code().unwrap_or(-1), stdout, stderr, calls: self.calls() }
    }

    fn calls(&self) -> Vec<String> {
        let text = text_of(&fs::read(self.outside("calls")).unwrap_or_default());
        let _ = fs::remove_file(self.outside("calls"));
        let mut calls = Vec::from_iter(text.lines().map(|line| line.replace('"', "")));
        calls.sort();
        calls
    }
}

fn text_of(bytes: &[u8]) -> String {
    with_slashes(String::from_utf8_lossy(bytes).replace("\r\n", "\n"))
}

impl Ended {
    /// Asserts a success with these calls of tools, and no word from restamp.
    #[track_caller]
    pub fn called(self, calls: &[&str]) -> Ended {
        assert!(
            self.code == 0 && !self.stderr.contains("restamp:"),
            "{}: {}",
            self.code,
            self.stderr
        );
        assert_eq!(self.calls, calls);
        self
    }

    #[track_caller]
    pub fn said(self, code: i32, part: &str) -> Ended {
        assert!(self.code == code && self.stderr.contains(part), "{}: {}", self.code, self.stderr);
        self
    }
}

/// Writes other content of the same size, and puts the file's time back.
pub fn edit_unseen(project: &Project, name: &str, content: &str) {
    let time = project.mtime(name);
    assert_eq!(project.read(name).len(), content.len());
    project.write(name, content);
    project.set_mtime(name, time);
}
