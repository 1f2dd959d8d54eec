//! What the compiler says about itself. It is asked only in a build that has work to do.

use std::path::PathBuf;
use std::process::{Command, Stdio};

pub struct Toolchain {
    /// The programs that the compiler starts.
    pub helpers: [String; 3],
    /// Where it looks for headers, in order, and whether it does so only for a name in quotes.
    pub include_dirs: Vec<(PathBuf, bool)>,
    pub assembler_has_depfile: bool,
    pub linker_has_depfile: bool,
}

impl Toolchain {
    pub fn ask(cc: &str, cflags: &[String]) -> Toolchain {
        let scratch = tempfile::tempdir().expect("there is a directory for temporary files");
        let ask = |question: &str| {
            let mut command = Command::new(cc);
            command.args(cflags).args(question.split(' ')).arg("-o").arg(scratch.path().join("o"));
            let output = command.env("LC_ALL", "C").stdin(Stdio::null()).output();
            let said = output.map(|it| [it.stdout, it.stderr].concat()).unwrap_or_default();
            String::from_utf8_lossy(&said).trim().to_owned()
        };
        let (mut include_dirs, mut for_quotes) = (Vec::new(), None);
        for line in ask("-E -v -x c -").lines().take_while(|line| *line != "End of search list.") {
            if let Some(absent) = line.strip_prefix("ignoring nonexistent directory ") {
                // The compiler does not say where in the order it would be, so it counts as first.
                include_dirs.push((absent.trim_matches('"').into(), false));
            } else if line.ends_with("search starts here:") {
                for_quotes = Some(line.contains('"'));
            } else if let Some(for_quotes) = for_quotes {
                include_dirs.push((line.trim().into(), for_quotes));
            }
        }
        Toolchain {
            helpers: ["cc1", "as", "ld"].map(|name| ask(&format!("-print-prog-name={name}"))),
            include_dirs,
            assembler_has_depfile: ask("-Wa,--help -c -x assembler -").contains("--MD"),
            linker_has_depfile: ask("-Wl,--help").contains("--dependency-file"),
        }
    }
}
