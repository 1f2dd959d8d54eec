//! The trackers whose record is one digest, value or time.

use std::time::SystemTime;

use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use super::restamped;
use crate::error::Error;
use crate::platform::{Time, hooks};
use crate::store::{Access, CacheStore, Kind, Miss, Need, record};
use crate::value;

/// Always runs `work`, and tells it whether `input` differs from that of the last successful run.
///
/// If the input had changed and the work fails, it counts as changed until a run succeeds, even if
/// the old input comes back. Inputs are compared as in [`cached`].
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

/// Returns the last run's result if that run had an equal input and succeeded, and otherwise runs
/// `work`.
///
/// It remembers only the last input, so the inputs 1, 1, 3, 1 run the work three times. To remember
/// them all, use a [cached task](crate::task). Only a 256-bit digest of the input is stored. The
/// order of items counts in it, except within a `HashMap` or `HashSet`. A `HashMap` under
/// `#[serde(flatten)]` is not recognised as one, and may cost a needless run.
///
/// A hit costs hashing the input, and reading and decoding the record. It writes nothing.
///
/// ```
/// # let temp = tempfile::tempdir()?;
/// # let cache = restamp::CacheDir::new(temp.path(), ".cache")?;
/// use std::io;
///
/// let mut runs = 0;
/// for input in [1, 1, 3, 1] {
///     let double = restamp::cached(&cache.store("double"), input, |input| -> io::Result<_> {
///         runs += 1;
///         Ok(2 * input)
///     })?;
///     assert_eq!(double, 2 * input);
/// }
/// assert_eq!(runs, 3);
/// # Ok::<(), io::Error>(())
/// ```
///
/// # Errors
/// The closure's own, which is never cached; an input or result that does not serialise; or a
/// [lock](CacheStore) that cannot be had. A cache that cannot be written is only a warning.
#[doc(alias = "Cache", alias = "memoize")]
pub fn cached<I, O, E>(
    store: &CacheStore,
    input: I,
    work: impl FnOnce(I) -> Result<O, E>,
) -> Result<O, E>
where
    I: Serialize,
    O: Serialize + DeserializeOwned,
    E: From<Error>,
{
    let mut locked = store.open(Kind::Cached, Access::Write)?;
    let key = locked.digest(&input)?;
    if locked.is_current(&key)
        && let Some(output) = locked.value(1, value::decode_exact)
    {
        return Ok(output);
    }
    // If this run fails, the old result must not be a hit any more: the work may have half replaced
    // files that go with it. Where no mark can be written, the record is dropped instead.
    if let Err(error) = locked.mark(Bytes::new()) {
        locked.do_without_mark(&error);
    }
    let output = work(input)?;
    locked.commit_or_warn(vec![key, locked.encode(&output)?])?;
    Ok(output)
}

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

/// Always runs `work`, with the time at which its last successful run started.
///
/// Do not compare that time with files' times to find changes: those lag the clock, and can go
/// backwards. [`diff_inputs`](crate::diff_inputs) does that job.
///
/// It costs one small read, and on each success one small write.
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
