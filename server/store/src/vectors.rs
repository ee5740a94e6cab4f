//! Loops over many bytes, with the widest vector instructions that the processor has.

/// Runs `work`, of which there is a copy for each kind of processor. Only what is inlined gains, so mark the closure and
/// what it calls `#[inline(always)]`.
#[inline(always)]
pub fn vectorized<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    {
        #[target_feature(enable = "avx512bw,avx512vpopcntdq,popcnt")]
        fn with_avx512<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        #[target_feature(enable = "avx2,popcnt")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        if is_x86_feature_detected!("popcnt") && is_x86_feature_detected!("avx2") {
            let has_avx512 = is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("avx512vpopcntdq");
            // SAFETY: the processor has the instructions.
            return unsafe { if has_avx512 { with_avx512(work) } else { with_avx2(work) } };
        }
    }
    work()
}
