//! Reads a JSON string that has escapes in it.

use crate::scan::{find, push_start_of, string_stops};

/// Puts the string's value in `out`, and returns the place of its closing quote. `text` starts after
/// the opening quote. Returns `None` if the string is not valid.
pub fn unescape(text: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let mut at = 0;
    out.clear();
    loop {
        let rest = text.get(at..)?;
        // Escapes often follow each other.
        if rest.first() != Some(&b'\\') {
            let near = rest.first_chunk().map(|block| (block, string_stops(block)));
            let plain = match near {
                Some((block, stops @ 1..)) => {
                    let plain = stops.trailing_zeros() as usize;
                    push_start_of(block, plain, out);
                    plain
                }
                _ => {
                    let plain = find(rest, [b'"', b'\\'], b' ')?;
                    out.extend_from_slice(&rest[..plain]);
                    plain
                }
            };
            at += plain;
            if rest[plain] != b'\\' {
                return (rest[plain] == b'"').then_some(at);
            }
        }
        at += match *text.get(at + 1)? {
            b'u' => {
                let (character, length) = character(&text[at..])?;
                let mut bytes = [0; 4];
                let used = character.encode_utf8(&mut bytes).len();
                push_start_of(&bytes, used, out);
                length
            }
            letter => {
                out.push(match letter {
                    b'"' | b'\\' | b'/' => letter,
                    b'n' => b'\n',
                    b't' => b'\t',
                    b'r' => b'\r',
                    b'b' => 8,
                    b'f' => 12,
                    _ => return None,
                });
                2
            }
        };
    }
}

/// The character of one `\u` escape, or of a surrogate pair of them, and its length as written.
#[inline(always)]
fn character(text: &[u8]) -> Option<(char, usize)> {
    let first = code_unit(text)?;
    if let Some(character) = char::from_u32(first.into()) {
        return Some((character, 6));
    }
    Some((char::decode_utf16([first, code_unit(&text[6..])?]).next()?.ok()?, 12))
}

#[inline(always)]
fn code_unit(text: &[u8]) -> Option<u16> {
    // Any byte that is no digit takes the sum beyond 16 bits.
    static DIGITS: [u32; 256] = {
        let (mut digits, mut byte) = ([u32::MAX >> 12; 256], 0);
        while byte < 128 {
            if let Some(digit) = (byte as u8 as char).to_digit(16) {
                digits[byte] = digit;
            }
            byte += 1;
        }
        digits
    };
    let [b'\\', b'u', digits @ ..] = text.first_chunk::<6>()? else { return None };
    digits.iter().fold(0, |sum, &byte| sum << 4 | DIGITS[usize::from(byte)]).try_into().ok()
}
