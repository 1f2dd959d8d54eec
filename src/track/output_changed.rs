use bytes::Bytes;
use serde::Serialize;

use crate::error::Error;
use crate::store::{Access, CacheStore, Kind};

/// Always runs `work`, and tells it whether `stamp` differs from what the last successful run left.
///
/// It calls `stamp` before the work, to compare, and again after it, to store. So the work's own
/// writes are no change next time. If the output had changed and the work fails, it counts as
/// changed until a run succeeds.
///
/// It costs hashing both stamps and one small read. With no change it writes nothing.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// # let banner = temp.path().join("banner.txt");
/// use restamp::{FileInfo, Style};
///
/// let mend = || {
///     let stamp = || FileInfo::new(&banner, Style::Hash);
///     restamp::output_changed(&cache.store("banner"), stamp, |changed, _| {
///         if changed {
///             std::fs::write(&banner, "hello")?;
///         }
///         Ok(changed)
///     })
/// };
/// assert_eq!((mend()?, mend()?), (true, false));
/// std::fs::write(&banner, "scribble")?;
/// assert!(mend()?);
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// # Errors
/// Either closure's own; a stamp that does not serialise; or a store that cannot be locked, or on
/// a change cannot be written.
#[doc(alias = "outputChanged")]
pub fn output_changed<S, O, E>(
    store: &CacheStore,
    mut stamp: impl FnMut() -> Result<S, E>,
    work: impl FnOnce(bool, S) -> Result<O, E>,
) -> Result<O, E>
where
    S: Serialize,
    E: From<Error>,
{
    let mut locked = store.open(Kind::OutputChanged, Access::Write)?;
    let before = stamp()?;
    let changed = !locked.is_current(&locked.digest(&before)?);
    if changed {
        locked.mark(Bytes::new())?;
    }
    let output = work(changed, before)?;
    locked.commit(vec![locked.digest(&stamp()?)?])?;
    Ok(output)
}
