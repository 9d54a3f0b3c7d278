//! A number as it was written, and the types that hold it exactly.

use std::fmt::LowerExp;
use std::str::FromStr;

/// A decimal literal: an optional sign, digits with an optional point, an optional exponent.
#[derive(Clone, Copy, Debug)]
pub struct Number<'a> {
    text: &'a str,
    negative: bool,
    whole: &'a [u8],
    fraction: &'a [u8],
    exponent: Option<i32>,
}

impl<'a> Number<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (negative, rest) = match text.as_bytes() {
            [b'-', rest @ ..] => (true, rest),
            [b'+', rest @ ..] | rest => (false, rest),
        };
        let (whole, rest) = leading_digits(rest);
        let (fraction, rest) = match rest {
            [b'.', rest @ ..] => leading_digits(rest),
            _ => (&[][..], rest),
        };
        let exponent = match rest {
            [] => None,
            [b'e' | b'E', rest @ ..] => Some(str::from_utf8(rest).ok()?.parse().ok()?),
            _ => return None,
        };
        (whole.len() + fraction.len() > 0).then_some(Self {
            text,
            negative,
            whole,
            fraction,
            exponent,
        })
    }

    /// Written with neither a point nor an exponent.
    pub fn is_integer(&self) -> bool {
        self.exponent.is_none() && !self.text.contains('.')
    }

    /// Spelled as programs print quantities. `007`, `+4930`, `0E8` and `12E3` are more often codes.
    pub fn is_plain(&self) -> bool {
        let padded = self.whole.len() > 1 && self.whole[0] == b'0';
        let signed_exponent = self.text.bytes().skip(1).any(|b| b == b'-' || b == b'+');
        let bare_exponent = self.exponent.is_some() && self.fraction.is_empty() && !signed_exponent;
        !(padded || bare_exponent || self.text.starts_with('+') || self.text.ends_with('.'))
    }

    pub fn to_i64(&self) -> Option<i64> {
        self.text.parse().ok().or_else(|| self.to_decimal(38, 0)?.try_into().ok())
    }

    /// The unscaled value, if the number has no digit beyond `scale` and fits `precision`.
    pub fn to_decimal(&self, precision: u8, scale: i8) -> Option<i128> {
        let (digits, exponent) = self.significand()?;
        if digits == 0 {
            return Some(0);
        }
        let shift = u32::try_from(exponent + i64::from(scale)).ok()?;
        let unscaled = digits.checked_mul(10_i128.checked_pow(shift)?)?;
        (unscaled < 10_i128.checked_pow(precision.into())?).then_some(if self.negative {
            -unscaled
        } else {
            unscaled
        })
    }

    /// The double that stands for this number, if it gives back every digit that was written.
    pub fn to_f64(&self) -> Option<f64> {
        let value: f64 = self.text.parse().ok()?;
        // Any 15 digits survive the trip through a double.
        let short = self.exponent.is_none() && self.whole.len() + self.fraction.len() <= 15;
        (short || self.is_held_by(value)).then_some(value)
    }

    pub fn to_f32(&self) -> Option<f32> {
        let value: f32 = self.text.parse().ok()?;
        self.is_held_by(value).then_some(value)
    }

    fn is_held_by<F: LowerExp + FromStr + Into<f64> + Copy>(&self, value: F) -> bool {
        let Some(written) = self.significand() else { return false };
        let prints_as_written =
            |text: String| Number::parse(&text).and_then(|n| n.significand()) == Some(written);
        // An integer is often an id, so a float that merely prints like it is not enough.
        if self.is_integer() {
            return prints_as_written(format!("{:.0}", value.into()));
        }
        // Programs print floats in their shortest form, or with a fixed count of digits.
        let decimals = written.0.checked_ilog10().unwrap_or(0) as usize;
        prints_as_written(format!("{value:e}")) || prints_as_written(format!("{value:.decimals$e}"))
    }

    /// The magnitude as `digits * 10^exponent`, without trailing zeros.
    fn significand(&self) -> Option<(i128, i64)> {
        let (mut digits, mut zeros) = (0_i128, 0_u32);
        for &digit in self.whole.iter().chain(self.fraction) {
            if digit == b'0' {
                zeros = zeros.saturating_add(u32::from(digits != 0));
                continue;
            }
            let factor = 10_i128.checked_pow(zeros.checked_add(1)?)?;
            digits = digits.checked_mul(factor)?.checked_add((digit - b'0').into())?;
            zeros = 0;
        }
        let exponent = i64::from(self.exponent.unwrap_or(0)) + i64::from(zeros)
            - i64::try_from(self.fraction.len()).ok()?;
        Some((digits, if digits == 0 { 0 } else { exponent }))
    }
}

fn leading_digits(bytes: &[u8]) -> (&[u8], &[u8]) {
    bytes.split_at(bytes.iter().position(|b| !b.is_ascii_digit()).unwrap_or(bytes.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn number(text: &str) -> Number<'_> {
        Number::parse(text).unwrap()
    }

    #[test]
    fn a_long_takes_only_whole_numbers_in_range() {
        assert_eq!(number("3.0").to_i64(), Some(3));
        assert_eq!(number("-1.5e3").to_i64(), Some(-1500));
        assert_eq!(number("-9223372036854775808").to_i64(), Some(i64::MIN));
        for text in ["1.9", "9223372036854775808", "1e-1", "1e400"] {
            assert_eq!(number(text).to_i64(), None, "{text}");
        }
    }

    #[test]
    fn a_decimal_never_rounds() {
        assert_eq!(number("-12.50").to_decimal(4, 2), Some(-1250));
        assert_eq!(number("0.000").to_decimal(1, 0), Some(0));
        assert_eq!(number("1.005").to_decimal(10, 2), None);
        assert_eq!(number("100").to_decimal(4, 2), None);
    }

    #[test]
    fn a_double_must_give_back_every_digit() {
        for text in ["0.1", "0.10000000000000001", "9007199254740992", "1e300", "-0.0", "5e-324"] {
            assert!(number(text).to_f64().is_some(), "{text}");
        }
        for text in
            ["9007199254740993", "1627668684594000000", "0.1234567890123456789", "1e400", "1e-400"]
        {
            assert_eq!(number(text).to_f64(), None, "{text}");
        }
        assert_eq!(number("0.1").to_f32(), Some(0.1));
        assert_eq!(number("16777217").to_f32(), None);
    }

    #[test]
    fn every_printed_double_reads_back() {
        let mut random = fastrand::Rng::with_seed(1);
        for value in (0..5000).map(|_| f64::from_bits(random.u64(..))).filter(|v| v.is_finite()) {
            for text in [format!("{value:?}"), format!("{value:.16e}")] {
                assert_eq!(number(&text).to_f64(), Some(value), "{text}");
            }
        }
    }

    #[test]
    fn codes_are_not_plain_numbers() {
        for text in ["007", "+4930", "0E0", "12E3", "1."] {
            assert!(!number(text).is_plain(), "{text}");
        }
        for text in ["0", "-0.5", ".5", "1e-05", "1.5E3", "1E+21"] {
            assert!(number(text).is_plain(), "{text}");
        }
        assert!(["", "-", ".", "1e", "1,5", "0x1"].iter().all(|t| Number::parse(t).is_none()));
    }
}
