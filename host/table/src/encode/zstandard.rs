//! A zstd context. The `zstd` crate cannot ask for entropy coding without a search for matches.
#![allow(unsafe_code)]

use std::io;
use std::ptr::NonNull;

use zstd::zstd_safe::zstd_sys::{self as c, ZSTD_cParameter as Parameter};
use zstd::zstd_safe::{compress_bound, get_error_name};

/// `ZSTD_c_literalCompressionMode`, which the bindings know only by its number.
const CODES_LITERALS: Parameter = Parameter::ZSTD_c_experimentalParam5;

/// What a page holds. All three give ordinary zstd.
#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Numbers,
    Text,
    /// Text without repetitions, such as hashes and UUIDs.
    Random,
}

pub struct Context(NonNull<c::ZSTD_CCtx>);

impl Context {
    pub fn new() -> io::Result<Self> {
        // SAFETY: it takes no arguments, and `drop` frees the result once.
        let context = NonNull::new(unsafe { c::ZSTD_createCCtx() });
        context.map(Self).ok_or(io::ErrorKind::OutOfMemory.into())
    }

    pub fn compress(&mut self, page: &[u8], content: Content) -> io::Result<Vec<u8>> {
        // 0 is the default. In text, short matches cost more time than they save space.
        let (shortest_match, hash_bits, step) = match content {
            Content::Numbers => (0, 0, 0),
            Content::Text => (7, 12, 0),
            Content::Random => (7, 6, 1 << 16),
        };
        for (parameter, value) in [
            (Parameter::ZSTD_c_compressionLevel, 1),
            (Parameter::ZSTD_c_minMatch, shortest_match),
            (Parameter::ZSTD_c_hashLog, hash_bits),
            (Parameter::ZSTD_c_targetLength, step),
            (CODES_LITERALS, 1),
        ] {
            // SAFETY: the context is alive, and zstd checks the value.
            checked(unsafe { c::ZSTD_CCtx_setParameter(self.0.as_ptr(), parameter, value) })?;
        }
        let mut out = Vec::<u8>::with_capacity(compress_bound(page.len()));
        let (to, room, from) = (out.as_mut_ptr().cast(), out.capacity(), page.as_ptr().cast());
        // SAFETY: both buffers have the given sizes, and zstd fills as many bytes as it returns.
        unsafe {
            out.set_len(checked(c::ZSTD_compress2(self.0.as_ptr(), to, room, from, page.len()))?);
        }
        Ok(out)
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: the context is freed once.
        unsafe { c::ZSTD_freeCCtx(self.0.as_ptr()) };
    }
}

fn checked(code: usize) -> io::Result<usize> {
    // SAFETY: it only looks at the number.
    match unsafe { c::ZSTD_isError(code) } {
        0 => Ok(code),
        _ => Err(io::Error::other(get_error_name(code))),
    }
}
