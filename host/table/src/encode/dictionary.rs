//! Gives each distinct value of a column a code, and gives up as soon as that cannot pay.

/// After this many values, a column in which hardly any has recurred is taken to have too many.
/// That is so from about 25,000 distinct values.
const SAMPLE: usize = 1024;
const MOST_IN_SAMPLE: usize = SAMPLE * 98 / 100;
pub const MOST_ENTRIES: usize = u16::MAX as usize;

pub struct Dictionary<T> {
    pub entries: Vec<T>,
    /// One for each value.
    pub codes: Vec<u16>,
    /// An open-addressed table of codes, at most a quarter full.
    table: Vec<u16>,
    hashes: Vec<u64>,
    most_entries: usize,
    /// Values that were made to collide use this up, so that they cannot take quadratic time.
    spare_probes: usize,
}

const FREE: u16 = u16::MAX;

/// Folds two words into one, all of whose bits depend on both.
#[inline(always)]
pub fn mix(first: u64, second: u64) -> u64 {
    let product =
        u128::from(first ^ 0x243f_6a88_85a3_08d3) * u128::from(second ^ 0x9e37_79b9_7f4a_7c15);
    (product as u64 ^ (product >> 64) as u64).wrapping_mul(0xbf58_476d_1ce4_e5b9) >> 32
}

/// The most distinct values for which a dictionary is smaller than the plain values.
pub fn most_entries(values: usize) -> usize {
    (values / 2).min(MOST_ENTRIES)
}

impl<T: PartialEq> Dictionary<T> {
    pub fn for_values(count: usize) -> Self {
        Self {
            entries: Vec::new(),
            codes: Vec::with_capacity(count),
            table: vec![FREE; 1024],
            hashes: Vec::new(),
            most_entries: most_entries(count),
            spare_probes: 4 * count,
        }
    }

    /// Returns `None` if the column is better stored plainly.
    #[inline(always)]
    pub fn push(&mut self, value: T, hash: u64) -> Option<()> {
        let mut place = hash as usize & (self.table.len() - 1);
        loop {
            let code = self.table[place];
            match self.entries.get(usize::from(code)) {
                Some(entry) if *entry == value => {
                    self.codes.push(code);
                    return Some(());
                }
                Some(_) => {
                    self.spare_probes = self.spare_probes.checked_sub(1)?;
                    place = (place + 1) & (self.table.len() - 1);
                }
                None => return self.add(value, hash, place),
            }
        }
    }

    fn add(&mut self, value: T, hash: u64, place: usize) -> Option<()> {
        let code = self.entries.len();
        if code >= self.most_entries || code >= MOST_IN_SAMPLE && self.codes.len() < SAMPLE {
            return None;
        }
        self.table[place] = code as u16;
        self.codes.push(code as u16);
        self.entries.push(value);
        self.hashes.push(hash);
        if self.entries.len() * 4 > self.table.len() {
            self.table = vec![FREE; self.table.len() * 4];
            let mask = self.table.len() - 1;
            for (code, &hash) in self.hashes.iter().enumerate() {
                let mut places = (hash as usize..).map(|place| place & mask);
                let place = places.find(|&place| self.table[place] == FREE)?;
                self.table[place] = code as u16;
            }
        }
        Some(())
    }
}
