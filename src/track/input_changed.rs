use bytes::Bytes;
use serde::Serialize;

use crate::error::Error;
use crate::store::{Access, CacheStore, Kind};

/// Always runs `work`, and tells it whether `input` differs from that of the last successful run.
///
/// If the input had changed and the work fails, it counts as changed until a run succeeds, even if
/// the old input comes back. Inputs are compared as in [`cached`](crate::cached).
///
/// With no change it costs hashing the input and one small read, and writes nothing.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// use std::io;
///
/// for (input, expected) in [(1, true), (1, false), (2, true), (2, false), (1, true)] {
///     let changed = restamp::input_changed(&cache.store("width"), input, |changed, _| -> io::Result<_> { Ok(changed) })?;
///     assert_eq!(changed, expected);
/// }
/// # Ok::<(), io::Error>(())
/// ```
///
/// # Errors
/// The closure's own; an input that does not serialise; or a store that cannot be locked, or on a
/// change cannot be written.
#[doc(alias = "inputChanged")]
pub fn input_changed<I, O, E>(
    store: &CacheStore,
    input: I,
    work: impl FnOnce(bool, I) -> Result<O, E>,
) -> Result<O, E>
where
    I: Serialize,
    E: From<Error>,
{
    let mut locked = store.open(Kind::InputChanged, Access::Write)?;
    let key = locked.digest(&input)?;
    let changed = !locked.is_current(&key);
    if changed {
        locked.mark(Bytes::new())?;
    }
    let output = work(changed, input)?;
    locked.commit(vec![key])?;
    Ok(output)
}
