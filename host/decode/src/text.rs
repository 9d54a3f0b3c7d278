//! Reads a file as UTF-8, decompressing it and converting its encoding as needed.

use std::io::{Cursor, Read};
use std::sync::mpsc::Receiver;

use alluvium_model::error::{Error, Result};
use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::error::FileError;
use crate::settings::TextSettings;

/// How much is read at a time. The first block is also the sample for detecting the file's layout.
pub(crate) const BLOCK_BYTES: usize = 1 << 20;
/// MS-DOS programs end a file with this byte.
const END_OF_FILE: u8 = 0x1a;

type Bytes = Box<dyn Read + Send>;

pub struct Text {
    bytes: Bytes,
    charset: Charset,
    /// The first block, which is read early to detect the format, until `read` returns it.
    head: Vec<u8>,
    ended: bool,
    pub is_packed: bool,
    /// Whether the text so far is the file's bytes, with none changed or left out.
    pub is_verbatim: bool,
    bytes_read: u64,
    max_bytes: u64,
    /// Warnings for the user about how the file is read.
    pub notes: Vec<String>,
    /// The warnings of the thread that turns a spreadsheet into this text.
    sheet_notes: Option<Receiver<String>>,
}

enum Charset {
    /// The text has been ASCII so far, which reads the same in every encoding but UTF-16.
    Undecided,
    /// UTF-8 is not validated here, so that a bad byte rejects only its own record.
    Utf8,
    Other(encoding_rs::Decoder),
}

impl Text {
    /// `size` is the length of `bytes` before decompression.
    pub fn open(bytes: Bytes, size: u64, settings: TextSettings) -> Result<Self> {
        let (bytes, is_packed) = unpacked(bytes)?;
        let (magic, mut bytes) = peek(bytes)?;
        let (encoding, mark) = match (Encoding::for_bom(&magic), &magic[..magic.len().min(4)]) {
            (_, [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff]) => {
                return Err(FileError::Utf32.into());
            }
            (Some((encoding, length)), _) => (Some(encoding), length),
            (_, [b'P', b'K', 3, 4] | [0xd0, 0xcf, 0x11, 0xe0]) => {
                return Err(FileError::Archive.into());
            }
            (
                _,
                [b'P', b'A', b'R', b'1']
                | [b'O', b'b', b'j', 1]
                | [0xfd, b'7', b'z', b'X']
                | [b'B', b'Z', b'h', b'1'..=b'9'],
            ) => {
                return Err(FileError::NotText.into());
            }
            _ if settings.csv.encoding.is_some() => (settings.csv.encoding, 0),
            (_, [1..=0x7f, 0, _, 0]) => (Some(UTF_16LE), 0),
            (_, [0, 1..=0x7f, 0, _]) => (Some(UTF_16BE), 0),
            _ => (utf16_by_separators(&magic), 0),
        };
        bytes.read_exact(&mut [0; 3][..mark])?;
        let charset = encoding.map_or(Charset::Undecided, Charset::of);
        let is_verbatim = !is_packed && mark == 0;
        Self { is_packed, is_verbatim, ..Self::new(bytes, charset, size, settings) }.with_head()
    }

    /// A spreadsheet's rows as CSV. `size` is the length of the workbook.
    pub(crate) fn of_sheet(
        rows: Bytes,
        notes: Receiver<String>,
        size: u64,
        settings: TextSettings,
    ) -> Result<Self> {
        let text = Self::new(rows, Charset::Utf8, size, settings);
        Self { is_packed: true, sheet_notes: Some(notes), ..text }.with_head()
    }

    fn new(bytes: Bytes, charset: Charset, size: u64, settings: TextSettings) -> Self {
        Self {
            bytes,
            charset,
            head: Vec::new(),
            ended: false,
            is_packed: false,
            is_verbatim: false,
            bytes_read: 0,
            max_bytes: settings.limits.unpacked_bytes(size),
            notes: Vec::new(),
            sheet_notes: None,
        }
    }

    fn with_head(mut self) -> Result<Self> {
        let mut head = Vec::new();
        self.read(&mut head, 0)?;
        Ok(Self { head, ..self })
    }

    pub(crate) fn take_notes(&mut self) -> Vec<String> {
        self.notes.extend(self.sheet_notes.iter().flat_map(Receiver::try_iter));
        std::mem::take(&mut self.notes)
    }

    pub fn head(&self) -> &[u8] {
        &self.head
    }

    /// Appends the head, or else a block of at least `wanted` bytes. Returns true at the end.
    pub fn read(&mut self, out: &mut Vec<u8>, wanted: usize) -> Result<bool> {
        if !self.head.is_empty() || self.ended {
            out.append(&mut std::mem::take(&mut self.head));
            return Ok(self.ended);
        }
        let (start, wanted) = (out.len(), wanted.max(BLOCK_BYTES));
        let count = self.bytes.by_ref().take(wanted as u64).read_to_end(out).map_err(damaged)?;
        (self.ended, self.bytes_read) = (count < wanted, self.bytes_read + count as u64);
        if self.bytes_read > self.max_bytes {
            return Err(FileError::ExpandsTooFar.into());
        }
        if matches!(self.charset, Charset::Undecided) && !out[start..].is_ascii() {
            self.decide(&out[start..]);
        }
        if let Charset::Other(decoder) = &mut self.charset {
            self.is_verbatim = false;
            let block = out.split_off(start);
            out.resize(
                start
                    + decoder.max_utf8_buffer_length_without_replacement(block.len()).unwrap_or(0),
                0,
            );
            let (result, read, written) =
                decoder.decode_to_utf8_without_replacement(&block, &mut out[start..], self.ended);
            out.truncate(start + written);
            if result != DecoderResult::InputEmpty {
                let (name, at) =
                    (decoder.encoding().name(), self.bytes_read - (count - read) as u64);
                return Err(FileError::WrongEncoding { name, at }.into());
            }
        }
        if self.ended && out[start..].ends_with(&[END_OF_FILE]) {
            self.is_verbatim = false;
            out.pop();
        }
        Ok(self.ended)
    }

    /// Guesses the encoding. Other encodings seldom form valid UTF-8, so a mostly valid block is
    /// taken for UTF-8 with stray bytes.
    fn decide(&mut self, block: &[u8]) {
        let (mut good, mut bad) = (0, 0);
        for part in block.utf8_chunks() {
            good += part.valid().bytes().filter(|&byte| byte >= 0xc0).count();
            bad += usize::from(!part.invalid().is_empty());
        }
        let is_cut_in_a_character =
            !self.ended && str::from_utf8(block).is_err_and(|error| error.error_len().is_none());
        self.charset = Charset::Utf8;
        if bad > good && !is_cut_in_a_character {
            let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
            detector.feed(block, self.ended);
            let encoding = detector.guess(None, Utf8Detection::Deny);
            let encoding = if words_show(encoding, block) { encoding } else { WINDOWS_1252 };
            let word = block
                .split(|byte| b",;\t|\"\r\n".contains(byte))
                .find(|word| !word.is_ascii())
                .unwrap_or_default();
            let sample: String =
                encoding.decode_without_bom_handling(word).0.chars().take(40).collect();
            self.notes.push(format!(
                "it is not UTF-8, and is read as {}, which gives {sample:?}. If that is wrong, set `source.csv.encoding`",
                encoding.name()
            ));
            self.charset = Charset::of(encoding);
        }
    }
}

impl Charset {
    fn of(encoding: &'static Encoding) -> Self {
        if encoding == UTF_8 {
            Self::Utf8
        } else {
            Self::Other(encoding.new_decoder_without_bom_handling())
        }
    }
}

/// Whether a word reads differently in `encoding` than in the most common code page. A sign that
/// stands alone, as in `£5`, is no evidence of a language.
fn words_show(encoding: &'static Encoding, block: &[u8]) -> bool {
    let words = block.split(|byte| byte.is_ascii() && !byte.is_ascii_alphabetic());
    let differs = |word: &[u8]| {
        encoding.decode_without_bom_handling(word).0
            != WINDOWS_1252.decode_without_bom_handling(word).0
    };
    !encoding.is_single_byte() || words.filter(|word| word.len() > 1).any(differs)
}

/// Detects UTF-16 without a byte order mark when its first character is not ASCII.
fn utf16_by_separators(head: &[u8]) -> Option<&'static Encoding> {
    let (units, _) = head.as_chunks::<2>();
    let count = |zero: usize| {
        units
            .iter()
            .filter(|unit| unit[zero] == 0 && b",;\t|\r\n".contains(&unit[1 - zero]))
            .count()
    };
    match (count(1), count(0)) {
        _ if units.contains(&[0, 0]) => None,
        (little, big) if little > big.max(1) => Some(UTF_16LE),
        (_, 2..) => Some(UTF_16BE),
        _ => None,
    }
}

/// Decompresses gzip or zstd, and returns whether the input was compressed.
pub fn unpacked(bytes: Bytes) -> Result<(Bytes, bool)> {
    let (magic, bytes) = peek(bytes)?;
    Ok(match magic[..] {
        [0x1f, 0x8b, ..] => (Box::new(flate2::read::MultiGzDecoder::new(bytes)), true),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            (Box::new(zstd::Decoder::new(bytes)?), true)
        }
        _ => (bytes, false),
    })
}

/// The first bytes, and a reader that still has them.
fn peek(mut bytes: Bytes) -> Result<(Vec<u8>, Bytes)> {
    let mut magic = Vec::new();
    bytes.by_ref().take(1024).read_to_end(&mut magic).map_err(damaged)?;
    Ok((magic.clone(), Box::new(Cursor::new(magic).chain(bytes))))
}

pub(crate) fn damaged(error: std::io::Error) -> Error {
    match error.downcast::<FileError>() {
        Ok(error) => error.into(),
        Err(error) if error.raw_os_error().is_some() => error.into(),
        Err(error) => FileError::CannotUnpack { error }.into(),
    }
}
