//! Parquet's mix of runs and packed bits, in which levels and dictionary codes are stored.

/// Runs are looked for in blocks of this many values, a multiple of the 8 that are packed together.
const BLOCK: usize = 32;
/// Other writers pack at most 504 values under one header, so readers are known to take that many.
const MOST_PACKED: usize = 15 * BLOCK;

/// The bits that each value takes if none is above `highest`.
pub fn width(highest: u16) -> usize {
    highest.max(1).ilog2() as usize + 1
}

pub fn write(mut values: &[u16], width: usize, out: &mut Vec<u8>) {
    let is_run = |block: &[u16; BLOCK]| block.iter().fold(0, |bits, it| bits | it ^ block[0]) == 0;
    out.reserve(values.len() * width / 8 + values.len() / BLOCK + 32);
    while let Some(&first) = values.first() {
        let near = &values[..values.len().min(MOST_PACKED)];
        let taken = match near.as_chunks().0.iter().position(is_run) {
            Some(0) => {
                let count = values.iter().position(|&it| it != first).unwrap_or(values.len());
                write_run(first, count, width, out);
                count
            }
            run => {
                let mixed = &near[..run.map_or(near.len(), |block| block * BLOCK)];
                out.push((mixed.len().div_ceil(8) << 1 | 1) as u8);
                pack(mixed, width, out);
                mixed.len()
            }
        };
        values = &values[taken..];
    }
}

pub fn write_run(value: u16, count: usize, width: usize, out: &mut Vec<u8>) {
    let mut header = count << 1;
    while header >= 0x80 {
        out.push(header as u8 | 0x80);
        header >>= 7;
    }
    out.push(header as u8);
    out.extend_from_slice(&value.to_le_bytes()[..width.div_ceil(8)]);
}

/// Packs the values, lowest bit first, and fills up the last group of 8 with zeros.
pub fn pack(values: &[u16], width: usize, out: &mut Vec<u8>) {
    let (groups, rest) = values.as_chunks::<8>();
    let last = (!rest.is_empty()).then(|| std::array::from_fn(|at| *rest.get(at).unwrap_or(&0)));
    let (start, length) = (out.len(), values.len().div_ceil(8) * width);
    // Each group is stored as 16 bytes, of which the next overwrites those that are spare.
    out.resize(start + length + 16, 0);
    let half = |four: &[u16]| {
        u128::from(four.iter().rev().fold(0_u64, |bits, &it| bits << width | u64::from(it)))
    };
    for (nth, group) in groups.iter().chain(&last).enumerate() {
        let bits = half(&group[..4]) | half(&group[4..]) << (4 * width);
        out[start + nth * width..][..16].copy_from_slice(&bits.to_le_bytes());
    }
    out.truncate(start + length);
}
