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

/// The bytes of `path`, with `/` in place of each `\` on Windows.
pub fn slash_bytes(path: &Path) -> Cow<'_, [u8]> {
    let bytes = as_bytes(path);
    if cfg!(windows) {
        bytes.iter().map(|&byte| if byte == b'\\' { b'/' } else { byte }).collect()
    } else {
        bytes.into()
    }
}

pub fn is_absolute(path: &[u8]) -> bool {
    path.first() == Some(&b'/') || (cfg!(windows) && path.get(1) == Some(&b':'))
}

/// Whether `path` needs no tidying: it has no `.`, no `..`, and no doubled or final separator.
pub fn is_plain(path: &[u8]) -> bool {
    if cfg!(windows)
        && (path.first() == Some(&b'/') || path.contains(&b'\\') || path.contains(&b':'))
    {
        return false;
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
    if cfg!(windows)
        && let Some(verbatim) = resolved.to_str().and_then(|text| text.strip_prefix(r"\\?\"))
    {
        return Ok(match verbatim.strip_prefix(r"UNC\") {
            Some(share) => format!(r"\\{share}").into(),
            None => verbatim.into(),
        });
    }
    Ok(resolved)
}

/// Resolves the part of `path` that exists as [`canonical`] does, and appends the rest unchanged.
pub fn canonical_so_far(path: &Path) -> Option<PathBuf> {
    let (existing, resolved) = path.ancestors().find_map(|up| Some((up, canonical(up).ok()?)))?;
    Some(resolved.join(path.strip_prefix(existing).ok()?))
}
