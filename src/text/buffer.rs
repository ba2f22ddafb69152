//! Room for tens of megabytes. Faulting that in 4 KiB at a time costs a quarter of compiling a large file.

/// An empty buffer, in huge pages if it is large and the kernel has them.
pub fn roomy(capacity: usize) -> Vec<u8> {
    const PAGE: usize = 4096;
    let mut buffer = Vec::<u8>::new();
    if capacity >= 8 << 20 && buffer.try_reserve_exact(capacity).is_ok() {
        let before = buffer.as_ptr().addr() % PAGE;
        let start = buffer.as_mut_ptr().wrapping_sub(before);
        // SAFETY: this advice changes no contents, and the pages are those that the buffer lies in.
        unsafe { nix::libc::madvise(start.cast(), before + capacity, nix::libc::MADV_HUGEPAGE) };
    }
    buffer
}
