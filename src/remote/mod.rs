//! Sharing tasks' results between machines, through a server of Bazel's Remote Execution API.
//!
//! Give a [`RemoteCache`] to [`TaskCache::remote`](crate::task::TaskCache::remote). A task that
//! misses on disk is then looked up on the server, and one that runs is uploaded in the background.
//!
//! ```
//! use restamp::remote::RemoteCache;
//! use restamp::task::{Task, TaskCache};
//! # let temp = tempfile::tempdir()?;
//! # let project = temp.path();
//! # let api_key = "secret";
//! # let url = format!("grpc://{}", std::net::TcpListener::bind("127.0.0.1:0")?.local_addr()?);
//!
//! let remote = RemoteCache::builder(url).instance("main").header("x-api-key", api_key).build()?;
//! let cache = TaskCache::new(&restamp::CacheDir::new(project, ".cache")?).remote(remote);
//! let square = Task::new("math/square").input("n", 12).run(&cache, |_| std::io::Result::Ok(12 * 12))?;
//! assert_eq!(*square.value(), 144);
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! A server that is down, slow or wrong costs a [warning](crate::task::Event::Warning), and the
//! task runs. **But whoever may write to the cache decides what your tasks return.** Let only
//! trusted machines write, and have the server enforce that.

// `cache.rs` is the place to start reading. `crate::network` queues, retries and gives up, and calls
// `transfer.rs` for each result. That turns a result into the messages of `layout.rs`, divides its
// blobs as `batch.rs` says, and sends them with the calls of `client.rs` and `stream.rs`.

mod batch;
mod cache;
mod channel;
mod client;
pub(crate) mod digest;
pub(crate) mod layout;
mod settings;
mod status;
mod stream;
mod transfer;

pub use cache::{RemoteCache, RemoteCacheBuilder};

pub(crate) use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
