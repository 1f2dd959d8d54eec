use bytes::Bytes;
use serde::{Serialize, de::DeserializeOwned};

use crate::error::Error;
use crate::store::{Access, CacheStore, Kind};
use crate::value;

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
