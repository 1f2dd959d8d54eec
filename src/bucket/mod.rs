//! Sharing tasks' results between machines, through a bucket or a plain HTTP server.
//!
//! Give a [`Bucket`] to [`TaskCache::remote`](crate::task::TaskCache::remote). A task that misses on
//! disk is then looked up in the bucket, and one that runs is uploaded in the background.
//!
//! ```
//! use restamp::bucket::Bucket;
//! use restamp::task::TaskCache;
//! # let temp = tempfile::tempdir()?;
//! # let (project, secret, on_main) = (temp.path(), "from the CI's secrets", false);
//!
//! let bucket = Bucket::builder("s3://team/cache").secret(secret).read_only(!on_main).build()?;
//! let cache = TaskCache::new(&restamp::CacheDir::new(project, ".cache")?).remote(bucket);
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! A bucket that is down, refuses the credentials or holds a bad object costs a
//! [warning](crate::task::Event::Warning), and the task runs. **But whoever may write to the bucket,
//! and knows the secret if there is one, decides what your tasks return.**

// `builder.rs` is the place to start reading. `crate::network` queues, retries and gives up, and
// calls `server.rs` for each result. That gets or puts one object, whose format is in `object.rs`.
// `location.rs` turns the URL and the variables into a cloud's client, and every request, also one
// for credentials, goes through `transport.rs`.

mod builder;
mod location;
pub(crate) mod object;
mod server;
mod transport;

pub use builder::{Bucket, BucketBuilder};
