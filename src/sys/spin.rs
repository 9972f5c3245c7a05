//! Keeping a CPU busy.

/// Executes about a thousand instructions that do nothing.
///
/// They touch no memory, so one spinning thread does not slow another. An emulator that counts
/// instructions also gets through them several times as fast as through arithmetic.
#[inline]
pub fn briefly() {
    for _ in 0..8 {
        // SAFETY: `nop` has no effect.
        unsafe {
            std::arch::asm!(".rept 128", "nop", ".endr", options(nomem, nostack, preserves_flags));
        }
    }
}
