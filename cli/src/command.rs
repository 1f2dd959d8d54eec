//! The command of `run` and `each`, and the flags that the two share.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fmt, io};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use clap::Args;
use restamp::TrackedFs;

use crate::console::Stream;
use crate::process::{self, Pipes};
use crate::project::Project;

#[derive(Args)]
pub struct CommandArgs {
    /// Makes this environment variable part of the key. May be given again.
    #[arg(short, long = "env", value_name = "VAR")]
    env: Vec<String>,
    /// Makes what this shell command prints part of the key, as in 'rustc -V'. May be given again.
    #[arg(long, value_name = "COMMAND")]
    probe: Vec<String>,
    /// Runs again whenever an input changes.
    #[arg(short, long)]
    pub watch: bool,
    /// Runs the command, whatever is cached.
    #[arg(long)]
    pub force: bool,
    /// Says what would run, and changes nothing. Probes do run.
    #[arg(long, conflicts_with = "watch")]
    pub dry_run: bool,
    /// Says on stderr why the command runs.
    #[arg(long)]
    pub explain: bool,
    /// The program and its arguments, which no shell sees.
    #[arg(last = true, required = true, value_name = "COMMAND")]
    words: Vec<OsString>,
}

impl CommandArgs {
    /// The last name of the program's path.
    pub fn name(&self) -> String {
        let path = Path::new(&self.words[0]);
        path.file_name().unwrap_or(path.as_os_str()).to_string_lossy().into_owned()
    }

    pub fn arguments(&self) -> &[OsString] {
        &self.words[1..]
    }

    /// The words and the directory that they run in, as they are in every checkout.
    pub fn identity(&self, project: &Project) -> [(&'static str, Vec<Bytes>); 2] {
        let directory = project.under_root(&project.working_dir);
        [
            ("command", self.words.iter().map(|word| bytes_of(word)).collect()),
            ("working directory", directory.iter().map(bytes_of).collect()),
        ]
    }

    pub fn variables(&self) -> Result<&[String]> {
        if let Some(name) = self.env.iter().find(|name| name.is_empty() || name.contains('=')) {
            // What follows a `=` may be a secret.
            let name = name.split_inclusive('=').next().unwrap_or_default();
            anyhow::bail!("`{name}` is not a variable's name: -e takes only the name, as in -e CC");
        }
        Ok(&self.env)
    }

    pub fn run_probes(&self) -> Result<Probed> {
        let answers = self.probe.iter().map(|line| Ok((line.clone(), run_probe(line)?)));
        answers.collect::<Result<_>>().map(Probed)
    }

    /// Finds the program, and makes its content an input of the work that `fs` belongs to.
    pub fn find_program(&self, project: &Project, fs: &TrackedFs) -> Result<PathBuf, CannotStart> {
        let word = Path::new(&self.words[0]);
        // In a task, a relative path would be under the root.
        let is_path = word.parent().is_some_and(|parent| parent != Path::new(""));
        let name = if is_path { project.locate(word) } else { word.to_owned() };
        fs.program(name).map_err(|cause| self.cannot_start(cause))
    }

    /// A command for the `program` that was found, with no arguments yet.
    pub fn start_with(&self, program: &Path) -> Command {
        #[cfg_attr(windows, expect(unused_mut))]
        let mut command = Command::new(program);
        // Many programs put this name in their messages, which must suit every checkout.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::arg0(&mut command, &self.words[0]);
        command
    }

    pub fn cannot_start(&self, cause: io::Error) -> CannotStart {
        CannotStart { word: self.words[0].clone(), cause }
    }
}

/// Each probe, with a digest of what it printed on either stream.
pub struct Probed(pub Vec<(String, String)>);

impl Probed {
    /// Runs the probes again, and gives one that now fails or prints something else. A command that
    /// ran in between may have met either toolchain.
    pub fn find_changed(&self) -> Option<&str> {
        let differs =
            |(line, printed): &&(String, String)| !run_probe(line).is_ok_and(|now| now == *printed);
        self.0.iter().find(differs).map(|(line, _)| &line[..])
    }
}

pub fn bytes_of(text: &OsStr) -> Bytes {
    Bytes::copy_from_slice(text.as_encoded_bytes())
}

/// A short name for a list of lists of words.
pub fn digest_of<'a>(lists: impl IntoIterator<Item = &'a Vec<Bytes>>) -> String {
    let mut hasher = blake3::Hasher::new();
    for list in lists {
        hasher.update(&(list.len() as u64).to_le_bytes());
        for word in list {
            hasher.update(&(word.len() as u64).to_le_bytes()).update(word);
        }
    }
    hasher.finalize().to_hex()[..32].to_owned()
}

fn run_probe(line: &str) -> Result<String> {
    const MAX_QUOTED_BYTES: usize = 2000;
    let (mut hashers, mut complaint) = (<[blake3::Hasher; 2]>::default(), Vec::new());
    let status = process::run(process::shell(line), Pipes::Separate, |stream, bytes| {
        hashers[stream as usize].update(bytes);
        if stream == Stream::Stderr {
            complaint.extend(bytes.iter().take(MAX_QUOTED_BYTES - complaint.len()));
        }
        true
    });
    let status = status.with_context(|| format!("cannot start a shell for the probe `{line}`"))?;
    let complaint = format!("\n{}", String::from_utf8_lossy(&complaint));
    ensure!(status.success(), "the probe `{line}` ended with {status}{}", complaint.trim_end());
    ensure!(crate::signals::received().is_none(), "the probe `{line}` was interrupted");
    Ok(hashers.iter().map(|hasher| hasher.finalize().to_string()).collect())
}

/// The program was not found, or the system would not run it.
#[derive(Debug)]
pub struct CannotStart {
    word: OsString,
    cause: io::Error,
}

impl CannotStart {
    /// The codes are those of `env` and the shells.
    pub fn exit_code(&self) -> u8 {
        if self.cause.kind() == io::ErrorKind::NotFound { 127 } else { 126 }
    }
}

impl fmt::Display for CannotStart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let cause = match self.cause.kind() {
            // The program was found, so what the system lacks is named inside it.
            io::ErrorKind::NotFound if self.cause.raw_os_error().is_some() => {
                "its interpreter does not exist. Check its #! line, which must not end in CRLF"
            }
            // The library's errors have no number, and would name the program a second time.
            _ if self.cause.raw_os_error().is_some() => &self.cause.to_string(),
            io::ErrorKind::NotFound => "there is no such program",
            io::ErrorKind::PermissionDenied => "it is not executable",
            _ => &self.cause.to_string(),
        };
        write!(f, "cannot run `{}`: {cause}", self.word.display())?;
        if self.word.as_encoded_bytes().contains(&b' ') {
            f.write_str(". No shell sees the command: split it into words, or use sh -c")?;
        }
        Ok(())
    }
}

impl std::error::Error for CannotStart {}
