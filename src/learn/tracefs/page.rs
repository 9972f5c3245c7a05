//! One page of the kernel's trace buffer, as `events/header_page` and `events/header_event` give it.

use crate::time::Instant;

/// The time of the page and a word for its length, on a 64-bit kernel.
const HEADER_BYTES: usize = 16;
/// In that word, above the length: events were overwritten before this page was read.
const FOLLOWS_LOSS: u64 = 1 << 31;
const LENGTH: u64 = (1 << 30) - 1;

/// Each entry begins with 5 bits for its type and 27 for the time since the last.
const TYPE_BITS: u32 = 5;
const DELTA_BITS: u32 = 27;
/// A record whose length is in its second word. Types from 1 to 28 are themselves a length in words.
const LONG_RECORD: u32 = 0;
const PADDING: u32 = 29;
const LONG_DELTA: u32 = 30;
const ABSOLUTE_TIME: u32 = 31;

/// Its records, each with its time.
pub struct Page<'a> {
    pub time: Instant,
    pub follows_loss: bool,
    rest: &'a [u8],
}

impl<'a> Page<'a> {
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let time = Instant(i64::from_ne_bytes(*bytes.first_chunk()?));
        let commit = u64::from_ne_bytes(*bytes.get(8..)?.first_chunk()?);
        let rest = bytes.get(HEADER_BYTES..)?.get(..(commit & LENGTH) as usize)?;
        Some(Self { time, follows_loss: commit & FOLLOWS_LOSS != 0, rest })
    }

    fn word(&mut self) -> Option<u32> {
        self.rest.split_off(..4)?.first_chunk().map(|&bytes| u32::from_ne_bytes(bytes))
    }

    /// The bytes after a word that counts them and itself.
    fn counted(&mut self) -> Option<&'a [u8]> {
        let length = self.word()?.checked_sub(4)?;
        self.rest.split_off(..length as usize)
    }
}

impl<'a> Iterator for Page<'a> {
    type Item = (Instant, &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let header = self.word()?;
            let (kind, delta) = (header % (1 << TYPE_BITS), i64::from(header >> TYPE_BITS));
            let record = match kind {
                PADDING if delta == 0 => return None,
                PADDING => {
                    self.time.0 += delta;
                    self.counted()?;
                    continue;
                }
                LONG_DELTA | ABSOLUTE_TIME => {
                    let base = if kind == LONG_DELTA { self.time.0 } else { 0 };
                    self.time.0 = base + (i64::from(self.word()?) << DELTA_BITS) + delta;
                    continue;
                }
                LONG_RECORD => self.counted()?,
                words => self.rest.split_off(..words as usize * 4)?,
            };
            self.time.0 += delta;
            return Some((self.time, record));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn page(flags: u64, words: &[u32]) -> Vec<u8> {
        let header = [1000, flags | (words.len() as u64 * 4)].map(u64::to_ne_bytes);
        let body = words.iter().flat_map(|word| word.to_ne_bytes());
        header.into_iter().flatten().chain(body).chain([0xff; 8]).collect()
    }

    #[test]
    fn every_kind_of_entry_keeps_the_time_and_the_place() {
        let entry = |kind: u32, delta: u32| kind | delta << TYPE_BITS;
        let words = [
            &[entry(1, 5), 7][..],
            &[entry(LONG_DELTA, 3), 2],
            &[entry(LONG_RECORD, 1), 12, 8, 9],
            &[entry(PADDING, 1), 8, 0],
            &[entry(1, 0), 10],
            &[entry(ABSOLUTE_TIME, 6), 4],
            &[entry(1, 1), 11],
            &[entry(PADDING, 0), 1, 1],
        ];
        let bytes = page(0, &words.concat());
        let page = Page::new(&bytes).unwrap();
        assert!(!page.follows_loss);
        let records: Vec<_> = page.map(|(time, bytes)| (time.0, bytes[0], bytes.len())).collect();
        let later = 1009 + (2 << 27);
        assert_eq!(
            records,
            [(1005, 7, 4), (later, 8, 8), (later + 1, 10, 4), (7 + (4 << 27), 11, 4)]
        );
    }

    #[test]
    fn a_loss_is_flagged_and_a_cut_record_ends_the_page() {
        // The kernel adds the flag as a negative int, which also sets the upper half.
        let bytes = page(!LENGTH, &[1, 7, 9, 0]);
        let page = Page::new(&bytes).unwrap();
        assert!(page.follows_loss);
        assert_eq!(page.count(), 1);
        assert!(Page::new(&bytes[..20]).is_none());
    }
}
