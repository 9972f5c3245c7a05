//! Reading a BPF ring buffer.

use std::cell::RefCell;
use std::os::fd::{AsFd, BorrowedFd};
use std::rc::Rc;

use anyhow::Result;
use libbpf_rs::{MapCore, RingBuffer, RingBufferBuilder};
use plain::Plain;

use crate::sys::bpf::ring_fd;

const BATCH: usize = 256;

/// A ring of messages of one type. Reading it allocates nothing.
pub struct Ring<T> {
    ring: RingBuffer<'static>,
    batch: Rc<RefCell<Vec<T>>>,
}

impl<T: Plain + Copy + 'static> Ring<T> {
    pub fn new(map: &dyn MapCore) -> Result<Self> {
        let batch = Rc::new(RefCell::new(Vec::with_capacity(BATCH)));
        let filled = Rc::clone(&batch);
        let mut builder = RingBufferBuilder::new();
        builder.add(map, move |bytes| {
            filled.borrow_mut().extend(plain::from_bytes::<T>(bytes));
            0
        })?;
        Ok(Self { ring: builder.build()?, batch })
    }

    /// Hands over what has arrived, but no more than `limit` messages or so, as more may keep coming.
    pub fn drain(&self, limit: usize, mut take: impl FnMut(T)) {
        for _ in 0..limit.div_ceil(BATCH) {
            let count = self.ring.consume_raw_n(BATCH);
            self.batch.borrow_mut().drain(..).for_each(&mut take);
            if count < BATCH as i32 {
                break;
            }
        }
    }
}

impl<T> AsFd for Ring<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        ring_fd(&self.ring)
    }
}
