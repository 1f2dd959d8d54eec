//! The reader of a pack and of its index.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let scratch = format!("{}/target/pack-{}", env!("CARGO_MANIFEST_DIR"), std::process::id());
    restamp::fuzzing::pack(scratch.as_ref(), data);
    let _ = std::fs::remove_dir_all(scratch);
});
