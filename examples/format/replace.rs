//! Replacing a file so that no crash leaves half of it.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

/// Gives `file` the content `after` and keeps its mode, unless it no longer holds `before`.
pub fn if_unchanged(file: &Path, before: &[u8], after: &[u8]) -> io::Result<bool> {
    // A rename would leave the file's other names with the old text, so such a file is written in
    // place. Only Unix tells how many names a file has.
    #[cfg(unix)]
    if std::os::unix::fs::MetadataExt::nlink(&file.metadata()?) > 1 {
        return if fs::read(file)? == before {
            fs::write(file, after).map(|()| true)
        } else {
            Ok(false)
        };
    }
    let mut new = tempfile::NamedTempFile::new_in(file.parent().unwrap_or(Path::new(".")))?;
    new.write_all(after)?;
    new.as_file().set_permissions(file.metadata()?.permissions())?;
    new.as_file().sync_all()?;
    // As late as can be: no system call compares and renames in one step.
    if fs::read(file)? != before {
        return Ok(false);
    }
    new.persist(file)?;
    Ok(true)
}
