//! The reader of a bucket's object.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let scratch = format!("{}/target/blobs-{}", env!("CARGO_MANIFEST_DIR"), std::process::id());
    restamp::fuzzing::bucket_object(scratch.as_ref(), data);
    let _ = std::fs::remove_dir_all(scratch);
});
