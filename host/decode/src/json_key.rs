//! Tells in one step which column the next key of a JSON object names.

/// A column's name as a quoted JSON string. Its first 16 bytes are compared as one integer.
pub struct Key {
    bytes: u128,
    mask: u128,
    /// The bytes after the first 16.
    tail: Box<[u8]>,
    length: usize,
}

impl Key {
    pub fn new(name: &str) -> Self {
        let quoted = serde_json::Value::from(name).to_string().into_bytes();
        let (head, tail) = quoted.split_at(quoted.len().min(16));
        let (mut bytes, mut mask) = ([0; 16], [0; 16]);
        bytes[..head.len()].copy_from_slice(head);
        mask[..head.len()].fill(0xff);
        Self {
            bytes: u128::from_le_bytes(bytes),
            mask: u128::from_le_bytes(mask),
            tail: tail.into(),
            length: quoted.len(),
        }
    }

    #[inline(always)]
    pub fn length_in(&self, text: &[u8]) -> Option<usize> {
        let (head, rest) = text.split_first_chunk::<16>()?;
        let is_same = u128::from_le_bytes(*head) & self.mask == self.bytes
            && (self.tail.is_empty() || rest.starts_with(&self.tail));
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
