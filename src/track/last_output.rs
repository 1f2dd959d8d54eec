use serde::{Serialize, de::DeserializeOwned};

use super::restamped;
use crate::error::Error;
use crate::store::{Access, CacheStore, Kind, Need};
use crate::value;

/// Always runs `work`, with the result of its last successful run, and stores the new result.
///
/// The work gets `None` the first time, and when the record is damaged or holds another type. A
/// result equal to the last is not written again.
///
/// Each run costs reading and decoding the last result, and encoding the new one.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// use std::io;
///
/// let count = || restamp::last_output(&cache.store("runs"), |last| -> io::Result<u32> { Ok(last.unwrap_or(0) + 1) });
/// assert_eq!((count()?, count()?), (1, 2));
/// # Ok::<(), io::Error>(())
/// ```
///
/// # Errors
/// The closure's own; a result that does not serialise; or a store that cannot be locked or
/// written.
#[doc(alias = "lastOutput", alias = "previous")]
pub fn last_output<O, E>(
    store: &CacheStore,
    work: impl FnOnce(Option<O>) -> Result<O, E>,
) -> Result<O, E>
where
    O: Serialize + DeserializeOwned,
    E: From<Error>,
{
    let mut locked = store.open(Kind::Value, Access::Write)?;
    let output = work(locked.value(0, value::decode))?;
    let encoded = locked.encode(&output)?;
    let has_only_new_stats = locked.is_durable()
        && !locked.is_current(&encoded)
        && restamped::with_former_stamps(|| locked.encode(&output))
            .is_ok_and(|former| locked.is_current(&former));
    locked.put(vec![encoded], if has_only_new_stats { Need::Refresh } else { Need::Required })?;
    Ok(output)
}
