//! A value for each of the threads seen lately, in a table that never grows.

use crate::tag::Tid;

pub const REMEMBERED: usize = 4096;

/// By the low bits of an id, so a thread is forgotten when another with the same comes.
pub struct Recent<T>(Vec<(Tid, T)>);

impl<T: Copy + Default> Default for Recent<T> {
    fn default() -> Self {
        Self(vec![Default::default(); REMEMBERED])
    }
}

impl<T: Copy> Recent<T> {
    pub fn get(&self, tid: Tid) -> Option<T> {
        let (known, value) = self.0[tid as usize % REMEMBERED];
        (known == tid).then_some(value)
    }

    pub fn set(&mut self, tid: Tid, value: T) {
        self.0[tid as usize % REMEMBERED] = (tid, value);
    }
}
