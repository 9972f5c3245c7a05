//! A value for each of the threads seen lately, in a table that never grows.

use crate::tag::Tid;

const REMEMBERED: usize = 4096;

/// By the low bits of an id, so a thread is forgotten when another with the same comes.
pub struct Recent<T>(Vec<(Tid, T)>);

impl<T: Copy + Default> Default for Recent<T> {
    fn default() -> Self {
        Self(vec![Default::default(); REMEMBERED])
    }
}

impl<T: Copy + PartialEq> Recent<T> {
    pub fn get(&self, tid: Tid) -> Option<T> {
        let (known, value) = self.0[tid as usize % REMEMBERED];
        (known == tid).then_some(value)
    }

    pub fn set(&mut self, tid: Tid, value: T) {
        self.0[tid as usize % REMEMBERED] = (tid, value);
    }

    pub fn is_superseded(&self, tid: Tid, value: T) -> bool {
        self.get(tid).is_some_and(|latest| latest != value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_later_value_of_the_same_id_supersedes() {
        let mut serials = Recent::<u64>::default();
        // The last is that of a new thread with the old id.
        for (earlier, later) in [(5, 6), (6, 1)] {
            serials.set(7, earlier);
            serials.set(7, later);
            assert!(serials.is_superseded(7, earlier) && !serials.is_superseded(7, later));
        }
        serials.set(7 + REMEMBERED as Tid, 9);
        assert!(!serials.is_superseded(7, 1));
    }
}
