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

// `cache.rs` is the place to start reading. It hands each look-up and each result to `transfer`,
// which turns a result into the messages of `layout` and sends them with the calls of `protocol`.
// Every call goes through `transport`, which retries it and decides when to give up. `config` holds
// the checked settings, and `fault.rs` sorts each failure by what is to be done about it.

mod builder;
mod cache;
mod config;
pub(crate) mod digest;
mod fault;
pub(crate) mod layout;
mod protocol;
mod transfer;
mod transport;

pub use builder::RemoteCacheBuilder;
pub use cache::RemoteCache;

pub(crate) use bazel_remote_apis::build::bazel::remote::execution::v2 as api;
