//! Which files are due: three nested trackers in one transaction, as in sbt-scalafmt.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::Path;

use restamp::{CacheDir, FileSet, Result, Style, diff_outputs, input_changed, last_output};

use crate::config::Config;

/// The files that a run left unformatted. They are relative to the root, so that the project can
/// move, and not `PathBuf`s, which serde refuses unless they are UTF-8.
type Unformatted = BTreeSet<OsString>;

/// Calls `visit` on each file that may be unformatted. It answers whether the file is formatted
/// now. Gives how many are not.
///
/// `format` and `check` differ only in `visit`, so each profits from what the other has learnt.
pub fn visit_due_files(
    cache: &CacheDir,
    root: &Path,
    config: &Config,
    files: &FileSet,
    mut visit: impl FnMut(&Path) -> bool,
) -> Result<usize> {
    // Without the transaction, a kill could store the new stamps and lose the list of failures.
    let unformatted = cache.transaction(|cache| {
        last_output(&cache.store("unformatted"), |last: Option<Unformatted>| {
            input_changed(&cache.store("config"), config, |config_changed, _| {
                // Stamps are taken after the work, so our own rewrites are no change next time.
                // So is an outside edit during the work: `PerFile` is the tracker that sees those.
                diff_outputs(&cache.store("files"), Style::Hash, files, |report| -> Result<_> {
                    let mut unformatted = Unformatted::new();
                    for file in report.checked() {
                        let name = file.strip_prefix(root).unwrap_or(file).as_os_str();
                        let is_due = config_changed
                            || report.changed().contains(file)
                            || last.as_ref().is_none_or(|last| last.contains(name));
                        if is_due && !visit(file) {
                            unformatted.insert(name.to_owned());
                        }
                    }
                    // A failed check is a result and not an error, which would store nothing.
                    Ok(unformatted)
                })
            })
        })
    })?;
    Ok(unformatted.len())
}
