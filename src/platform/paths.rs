//! Paths as bytes, with `/` as the separator on every system.

use std::borrow::Cow;
use std::io;
use std::path::{Path, PathBuf};

/// How many symlinks in a chain are followed. Linux has the same limit.
pub const MAX_HOPS: usize = 40;

pub fn as_bytes(path: &Path) -> &[u8] {
    path.as_os_str().as_encoded_bytes()
}

/// Whether [`as_path`] can turn these bytes into a path. On Windows they must be valid Unicode.
pub fn representable(bytes: &[u8]) -> bool {
    cfg!(unix) || str::from_utf8(bytes).is_ok()
}

#[cfg(unix)]
pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(<std::ffi::OsStr as std::os::unix::ffi::OsStrExt>::from_bytes(bytes))
}

/// Bytes that are not [`representable`] become a name that no file can have.
#[cfg(not(unix))]
pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(str::from_utf8(bytes).unwrap_or("<not Unicode>"))
}

/// The bytes of `path`. On Windows `\\?\c:\a`, `c:\a` and `C:\a` all become `C:/a`.
pub fn slash_bytes(path: &Path) -> Cow<'_, [u8]> {
    if !cfg!(windows) {
        return as_bytes(path).into();
    }
    let mut bytes = as_bytes(&without_verbatim(path)).to_vec();
    bytes.iter_mut().filter(|byte| **byte == b'\\').for_each(|byte| *byte = b'/');
    if let [drive, b':', ..] = &mut bytes[..] {
        drive.make_ascii_uppercase();
    }
    bytes.into()
}

/// On Windows, `path` without the `\\?\` that `fs::canonicalize` puts before a drive or a share.
/// After that prefix `/` is no separator. `std` puts it back when a path is too long without.
pub fn without_verbatim(path: &Path) -> Cow<'_, Path> {
    if cfg!(windows)
        && let Some(rest) = path.to_str().and_then(|text| text.strip_prefix(r"\\?\"))
    {
        if let Some(share) = rest.strip_prefix(r"UNC\") {
            return PathBuf::from(format!(r"\\{share}")).into();
        } else if rest.get(1..2) == Some(":") {
            return Path::new(rest).into();
        }
    }
    path.into()
}

pub fn is_absolute(path: &[u8]) -> bool {
    path.first() == Some(&b'/') || (cfg!(windows) && path.get(1) == Some(&b':'))
}

/// Whether `path` needs no tidying: it has no `.`, no `..`, and no doubled or final separator.
pub fn is_plain(path: &[u8]) -> bool {
    // Windows drops the dots and spaces that end a name, so `.git.` is `.git`.
    let is_trimmed = |name: &[u8]| matches!(name.last(), None | Some(b'.' | b' '));
    if cfg!(windows) {
        let has_other_separator = path.contains(&b'\\') || path.contains(&b':');
        return !has_other_separator && !path.split(|&byte| byte == b'/').any(is_trimmed);
    }
    let Some((&first, rest)) = path.split_first() else { return false };
    // This first pass has no branch, so that it vectorises. Only the few paths with a dot or a
    // slash after a slash need the exact check below.
    let suspect = path.iter().zip(rest).fold(first == b'.', |suspect, (&before, &byte)| {
        suspect | ((before == b'/') & ((byte == b'/') | (byte == b'.')))
    });
    if !suspect {
        return path.last() != Some(&b'/');
    }
    let names = if first == b'/' { rest } else { path };
    names.split(|&byte| byte == b'/').all(|name| !matches!(name, b"" | b"." | b".."))
}

/// Joins `path` to `base`. The path `.` is the base itself, and the empty path names nothing.
pub fn join(base: &Path, path: &[u8]) -> PathBuf {
    match path {
        b"" => PathBuf::new(),
        b"." if !base.as_os_str().is_empty() => base.to_owned(),
        _ => base.join(as_path(path)),
    }
}

/// As `fs::canonicalize`, but without Windows's `\\?\` prefix, so that the result can be compared
/// with a caller's paths. `dunce` keeps the prefix on a long path, which would then seem to lie
/// outside the root.
pub fn canonical(path: &Path) -> io::Result<PathBuf> {
    let resolved = path.canonicalize()?;
    Ok(if cfg!(windows) { without_verbatim(&resolved).into_owned() } else { resolved })
}

/// Resolves the part of `path` that exists as [`canonical`] does, and appends the rest unchanged.
pub fn canonical_so_far(path: &Path) -> Option<PathBuf> {
    let (existing, resolved) = path.ancestors().find_map(|up| Some((up, canonical(up).ok()?)))?;
    Some(resolved.join(path.strip_prefix(existing).ok()?))
}
