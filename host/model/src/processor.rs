//! Runs a hot loop with the best instructions that this processor has.

/// `work` is compiled twice, as far as it is inlined: for any processor of the architecture, and for
/// x86 processors since 2013, which count bits in one step and have better vector instructions.
#[inline(always)]
#[allow(unsafe_code)]
pub fn at_best<T>(work: impl FnOnce() -> T) -> T {
    #[cfg(target_arch = "x86_64")]
    {
        use std::arch::is_x86_feature_detected as has;

        #[target_feature(enable = "avx2,bmi1,bmi2,popcnt")]
        fn with_avx2<T>(work: impl FnOnce() -> T) -> T {
            work()
        }
        if has!("avx2") & has!("bmi1") & has!("bmi2") & has!("popcnt") {
            // SAFETY: the processor has all that the function is compiled for.
            return unsafe { with_avx2(work) };
        }
    }
    work()
}
