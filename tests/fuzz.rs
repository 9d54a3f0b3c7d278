//! The libFuzzer entry. scripts/fuzz.sh builds and runs it.
#![no_main]

use std::sync::LazyLock;

use alluvium::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let target =
        TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| std::process::exit(2));
    if let Some(corpus) = std::env::var_os("FUZZ_CORPUS").map(std::path::PathBuf::from) {
        for (index, seed) in (target.seeds)().iter().enumerate() {
            std::fs::write(corpus.join(format!("seed-{index}")), seed)
                .unwrap_or_else(|_| std::process::exit(2));
        }
    }
    // libFuzzer's hook aborts on every panic, also on those that the host turns into errors.
    alluvium::fuzzing::quieten_contained_panics();
    target
});

libfuzzer_sys::fuzz_target!(init: { LazyLock::force(&TARGET); }, |bytes: &[u8]| (TARGET.run)(bytes));
