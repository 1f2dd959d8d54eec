use std::time::SystemTime;

use crate::error::Error;
use crate::platform::{Time, hooks};
use crate::store::{Access, CacheStore, Kind, Miss, record};

/// Always runs `work`, with the time at which its last successful run started.
///
/// Do not compare that time with files' times to find changes: those lag the clock, and can go
/// backwards. [`diff_inputs`](crate::diff_inputs) does that job.
///
/// It costs one small read, and on each success one small write.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// use std::io;
///
/// let last_fetch = || restamp::timestamp(&cache.store("fetch"), |last| -> io::Result<_> { Ok(last) });
/// assert!(last_fetch()?.is_none());
/// assert!(last_fetch()?.is_some());
/// # Ok::<(), io::Error>(())
/// ```
///
/// # Errors
/// The closure's own, or a store that cannot be locked or written.
#[doc(alias = "tstamp")]
pub fn timestamp<O, E: From<Error>>(
    store: &CacheStore,
    work: impl FnOnce(Option<SystemTime>) -> Result<O, E>,
) -> Result<O, E> {
    let mut locked = store.open(Kind::Timestamp, Access::Write)?;
    let last =
        locked.sections().map(|sections| record::unpack::<Time>(sections.first()?)?.to_system());
    if last == Some(None) {
        locked.reject(Miss::Damaged, "its time does not decode");
    }
    let start = Time::from(hooks::now());
    let output = work(last.flatten())?;
    locked.commit(vec![record::pack(&start)])?;
    Ok(output)
}
