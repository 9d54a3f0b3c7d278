//! Tells in one step which column the next key of a JSON object names.

use wide::u8x16;

/// A column's name as a quoted JSON string, with the colon. Its first 16 bytes are compared at once.
pub struct Key {
    head: [u8; 16],
    /// A bit for each byte of `head` that counts.
    mask: u32,
    tail: Box<[u8]>,
    length: usize,
}

impl Key {
    pub fn new(name: &str) -> Self {
        let written = format!("{}:", serde_json::Value::from(name)).into_bytes();
        let (start, tail) = written.split_at(written.len().min(16));
        let mut head = [0; 16];
        head[..start.len()].copy_from_slice(start);
        Self { head, mask: (1 << start.len()) - 1, tail: tail.into(), length: written.len() }
    }

    #[inline(always)]
    pub fn length_in(&self, text: &[u8]) -> Option<usize> {
        let (head, rest) = text.split_first_chunk::<16>()?;
        let same = u8x16::new(*head).simd_eq(u8x16::new(self.head)).to_bitmask();
        let is_same = self.mask & !same == 0 && (self.length <= 16 || rest.starts_with(&self.tail));
        is_same.then_some(self.length)
    }
}

/// The field that each key last led to, by a hash of the key. It is a hint, to be checked.
#[derive(Default)]
pub struct Recent(Option<Box<[u16; 1024]>>);

impl Recent {
    /// The key is the first `length` bytes of `text`, and has its quotes.
    #[inline(always)]
    pub fn slot(&mut self, text: &[u8], length: usize) -> &mut u16 {
        let word = |at: usize| text[at..].first_chunk().map_or(0, |&it| u64::from_le_bytes(it));
        let ends =
            word(0) ^ (word(length.saturating_sub(8)).rotate_left(29) * u64::from(length > 8));
        let hash =
            (ends << (8 * 8_usize.saturating_sub(length))).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        &mut self.0.get_or_insert_with(|| Box::new([0; 1024]))[(hash >> 54) as usize]
    }
}
