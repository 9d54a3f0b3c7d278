//! Byte search and number parsing, inlined because the inputs are too short to repay a library
//! call.
//!
//! The SIMD vectors are 16 bytes wide, which every 64-bit x86 and Arm processor supports.

use std::convert::identity;
use std::ops::Range;

use wide::u8x16;

const TENS: [u64; 9] = [1, 10, 100, 1000, 10_000, 100_000, 1_000_000, 10_000_000, 100_000_000];

/// A number as programs mostly write it: no `+`, no leading zero, no exponent, few digits.
#[derive(Clone, Copy)]
pub struct Plain {
    is_negative: bool,
    /// All digits as one integer, without the decimal point.
    digits: u64,
    digit_count: usize,
    decimals: usize,
}

/// Returns the index of the first byte that is in `wanted` or below `floor`.
#[inline(always)]
pub fn find<const N: usize>(bytes: &[u8], wanted: [u8; N], floor: u8) -> Option<usize> {
    let (blocks, rest) = bytes.as_chunks::<16>();
    for (index, &block) in blocks.iter().enumerate() {
        let block = u8x16::new(block);
        let mut hits = match floor.checked_sub(1) {
            Some(highest) => block.min(u8x16::splat(highest)).simd_eq(block),
            None => u8x16::splat(0),
        };
        for byte in wanted {
            hits |= block.simd_eq(u8x16::splat(byte));
        }
        if hits.to_bitmask() != 0 {
            return Some(index * 16 + hits.to_bitmask().trailing_zeros() as usize);
        }
    }
    let in_rest = rest.iter().position(|&byte| byte < floor || wanted.contains(&byte));
    in_rest.map(|index| blocks.len() * 16 + index)
}

/// A bit for each byte of the block that is `wanted`.
#[inline(always)]
pub fn places_of(wanted: u8, block: &[u8; 64]) -> u64 {
    let hits = |&part: &[u8; 16]| u8x16::new(part).simd_eq(u8x16::splat(wanted)).to_bitmask();
    block.as_chunks().0.iter().rev().fold(0, |all, part| all << 16 | u64::from(hits(part)))
}

/// A bit for each byte that ends the plain part of a JSON string.
#[inline(always)]
pub fn string_stops(block: &[u8; 16]) -> u64 {
    let block = u8x16::new(*block);
    let is = |byte| block.simd_eq(u8x16::splat(byte));
    (is(b'"') | is(b'\\') | block.min(u8x16::splat(0x1f)).simd_eq(block)).to_bitmask().into()
}

/// A copy of a fixed size takes no call and no branch.
#[inline(always)]
pub fn push_start_of<const N: usize>(block: &[u8; N], length: usize, out: &mut Vec<u8>) {
    let end = out.len() + length;
    out.extend_from_slice(block);
    out.truncate(end);
}

/// Sets each bit that has an odd number of set bits at or below it.
#[inline(always)]
pub fn running_parity(bits: u64) -> u64 {
    [1, 2, 4, 8, 16, 32].into_iter().fold(bits, |bits, shift| bits ^ bits << shift)
}

/// The plain number of up to 7 digits that the block starts with, and its length, if it is whole.
#[inline(always)]
pub fn leading_integer(block: &[u8; 8]) -> Option<(i64, usize)> {
    let (digits, others) = digits_of(*block);
    let count = others.trailing_zeros() as usize / 8;
    let next = *block.get(count)?;
    let has_leading_zero = (digits & 0xff == 0) & (count > 1);
    ((count > 0) & !has_leading_zero & (next != b'.') & (next | 0x20 != b'e'))
        .then(|| (value_of(digits << (64 - 8 * count)) as i64, count))
}

/// The value of a plain integer of up to 8 digits, if the text goes on for 8 bytes from them.
#[inline(always)]
pub fn short_integer(text: &[u8], field: Range<usize>) -> Option<i64> {
    let is_negative = *text.get(field.start)? == b'-';
    let start = field.start + usize::from(is_negative);
    let (digits, others) = digits_of(*text.get(start..)?.first_chunk()?);
    let spare = 64_usize.wrapping_sub(field.end.wrapping_sub(start).wrapping_mul(8));
    let has_leading_zero = (digits & 0xff == 0) & (spare != 56);
    ((spare < 64) & !has_leading_zero && others << spare == 0).then(|| {
        let value = value_of(digits << spare) as i64;
        if is_negative { -value } else { value }
    })
}

/// Each byte's value as a digit, and a bit in the first byte that is none.
#[inline(always)]
fn digits_of(block: [u8; 8]) -> (u64, u64) {
    const EACH: u64 = u64::MAX / 0xff;
    let digits = u64::from_le_bytes(block) ^ (EACH * u64::from(b'0'));
    (digits, (digits | digits.wrapping_add(EACH * 0x76)) & (EACH * 0x80))
}

/// Adds up 8 digits at once. A loop over them would end at a mispredicted branch whenever numbers
/// differ in length.
#[inline(always)]
fn value_of(digits: u64) -> u64 {
    let pairs = digits.wrapping_mul(10 << 8 | 1) >> 8 & 0x00ff_00ff_00ff_00ff;
    let fours = pairs.wrapping_mul(100 << 16 | 1) >> 16 & 0x0000_ffff_0000_ffff;
    fours.wrapping_mul(10_000 << 32 | 1) >> 32
}

impl Plain {
    /// The number that `bytes` start with, and its length.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Option<(Self, usize)> {
        let is_negative = bytes.first() == Some(&b'-');
        let (start, mut digits) = (usize::from(is_negative), 0_u64);
        let mut read_digits = identity(
            #[inline(always)]
            |mut at: usize| {
                while let Some(&block) = bytes.get(at..).and_then(<[u8]>::first_chunk) {
                    let (block, others) = digits_of(block);
                    let count = others.trailing_zeros() as usize / 8;
                    let value = value_of(block.checked_shl(64 - 8 * count as u32).unwrap_or(0));
                    (digits, at) =
                        (digits.wrapping_mul(TENS[count]).wrapping_add(value), at + count);
                    if count < 8 {
                        return at;
                    }
                }
                while let Some(digit @ 0..=9) = bytes.get(at).map(|byte| byte.wrapping_sub(b'0')) {
                    (digits, at) = (digits.wrapping_mul(10).wrapping_add(digit.into()), at + 1);
                }
                at
            },
        );
        let point = read_digits(start);
        let has_point = bytes.get(point) == Some(&b'.');
        let end = if has_point { read_digits(point + 1) } else { point };
        let decimals = end - point - usize::from(has_point);
        let is_plain = point > start
            && ((bytes[start] != b'0') | (point == start + 1))
            && has_point == (decimals > 0)
            && !matches!(bytes.get(end), Some(b'e' | b'E'));
        is_plain.then_some((
            Self { is_negative, digits, digit_count: point - start + decimals, decimals },
            end,
        ))
    }

    #[inline(always)]
    pub fn to_long(self) -> Option<i64> {
        let value = (self.decimals == 0 && self.digit_count <= 18).then_some(self.digits as i64)?;
        Some(if self.is_negative { -value } else { value })
    }

    /// A double holds 15 digits and their power of ten exactly, so one division rounds correctly.
    #[inline(always)]
    pub fn to_double(self) -> Option<f64> {
        const POWERS: [f64; 16] =
            [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
        let value = self.digits as i64 as f64
            / POWERS.get(self.decimals).filter(|_| self.digit_count <= 15)?;
        Some(if self.is_negative { -value } else { value })
    }
}

#[cfg(test)]
mod tests {
    use alluvium_values::Number;

    use super::*;

    #[test]
    fn a_plain_number_has_the_value_that_the_careful_parser_gives() {
        let (mut random, mut compared) = (fastrand::Rng::with_seed(7), 0);
        for _ in 0..50_000 {
            let symbol = |_| char::from(*random.choice(b"00112233445566778899..-e+").unwrap());
            let text: String = (0..1 + compared % 21).map(symbol).collect();
            let Some((plain, length)) = Plain::parse(text.as_bytes()) else { continue };
            let careful = Number::parse(&text[..length]).filter(Number::is_plain).unwrap();
            assert!(
                plain
                    .to_long()
                    .is_none_or(|long| careful.is_integer() && careful.to_i64() == Some(long)),
                "{text}"
            );
            assert!(
                plain.to_double().is_none_or(
                    |double| careful.to_f64().map(f64::to_bits) == Some(double.to_bits())
                ),
                "{text}"
            );
            compared += 1;
        }
        assert!(compared > 10_000);
    }

    #[test]
    fn a_short_integer_is_one_that_is_written_as_rust_writes_it() {
        let mut random = fastrand::Rng::with_seed(8);
        for _ in 0..50_000 {
            let symbol = |_| *random.choice(b"0001234567899--./:\xb9").unwrap();
            let (text, length) = ((0..20).map(symbol).collect::<Vec<u8>>(), random.usize(..11));
            let field = String::from_utf8_lossy(&text[..length]);
            let expected = field.parse::<i64>().ok().filter(|value| {
                value.abs() < 100_000_000 && (value.to_string() == field || field == "-0")
            });
            assert_eq!(short_integer(&text, 0..length), expected, "{field}");
        }
    }

    #[test]
    fn a_byte_is_found_at_every_place_in_and_after_the_vectors() {
        for (length, place) in
            (1..50).flat_map(|length| (0..length).map(move |place| (length, place)))
        {
            for (byte, floor, is_found) in
                [(b'"', 0, true), (0x1f, 0x20, true), (0, 0, false), (0x80, 0x20, false)]
            {
                let mut bytes = vec![b' '; length];
                bytes[place] = byte;
                assert_eq!(find(&bytes, [b'\\', b'"'], floor), is_found.then_some(place));
            }
        }
    }
}
