//! Dates and times in ISO 8601.

use chrono::{NaiveDate, NaiveTime};

const MICROS_PER_DAY: i64 = 86_400_000_000;

/// A date, with the time and the zone offset if they were written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Moment {
    /// Since 1970 on the clock as written, before the offset is applied.
    local_micros: i64,
    pub has_time: bool,
    pub offset_seconds: Option<i32>,
}

impl Moment {
    /// Reads `2024-01-31`, optionally followed by `T` or a space, `hh:mm[:ss[.f]]` and a zone.
    /// Digits finer than a microsecond are dropped: Delta cannot hold them.
    pub fn parse(text: &str) -> Option<Self> {
        Self::parse_bytes(text.as_bytes())
    }

    pub fn parse_bytes(mut rest: &[u8]) -> Option<Self> {
        let year = digits(&mut rest, 4)?;
        let month = symbol(&mut rest, b"-").and_then(|_| digits(&mut rest, 2))?;
        let day = symbol(&mut rest, b"-").and_then(|_| digits(&mut rest, 2))?;
        let date = NaiveDate::from_ymd_opt(year.cast_signed(), month, day)?;
        let has_time = symbol(&mut rest, b"Tt ").is_some();
        let time = if has_time { time_of_day(&mut rest)? } else { NaiveTime::MIN };
        let offset_seconds = match rest {
            [] => None,
            _ if has_time => Some(offset(rest)?),
            _ => return None,
        };
        let local_micros = date.and_time(time).and_utc().timestamp_micros();
        Some(Self { local_micros, has_time, offset_seconds })
    }

    /// Days since 1970, unless a time of day would be lost.
    pub fn to_date(self) -> Option<i32> {
        let is_midnight = self.local_micros % MICROS_PER_DAY == 0;
        if !is_midnight || self.offset_seconds.unwrap_or(0) != 0 {
            return None;
        }
        (self.local_micros / MICROS_PER_DAY).try_into().ok()
    }

    /// The instant. A time without a zone is taken as UTC, whatever the machine's zone.
    pub fn to_timestamp(self) -> i64 {
        self.local_micros - i64::from(self.offset_seconds.unwrap_or(0)) * 1_000_000
    }

    /// None unless it has a zone just if the column has one.
    #[inline]
    pub fn to_micros(self, is_zoned: bool) -> Option<i64> {
        (self.offset_seconds.is_some() == is_zoned).then(|| self.to_timestamp())
    }

    /// The clock time, unless a zone would be lost.
    pub fn to_timestamp_ntz(self) -> Option<i64> {
        self.offset_seconds.is_none().then_some(self.local_micros)
    }
}

fn time_of_day(rest: &mut &[u8]) -> Option<NaiveTime> {
    let hour = digits(rest, 2)?;
    let minute = symbol(rest, b":").and_then(|_| digits(rest, 2))?;
    let (mut second, mut micros) = (0, 0);
    if symbol(rest, b":").is_some() {
        second = digits(rest, 2)?;
        if symbol(rest, b".").is_some() {
            let mut place = 100_000;
            micros = digits(rest, 1)? * place;
            while let Some(digit) = digits(rest, 1) {
                place /= 10;
                micros += digit * place;
            }
        }
    }
    NaiveTime::from_hms_micro_opt(hour, minute, second, micros)
}

fn offset(mut rest: &[u8]) -> Option<i32> {
    symbol(&mut rest, b" ");
    if matches!(rest, b"Z" | b"z" | b"UTC") {
        return Some(0);
    }
    let sign = if symbol(&mut rest, b"+-")? == b'-' { -1 } else { 1 };
    let hours = digits(&mut rest, 2)?;
    let has_minutes = symbol(&mut rest, b":").is_some() || !rest.is_empty();
    let minutes = if has_minutes { digits(&mut rest, 2)? } else { 0 };
    (rest.is_empty() && hours < 24 && minutes < 60)
        .then_some(sign * (hours * 3600 + minutes * 60).cast_signed())
}

#[inline(always)]
fn digits(rest: &mut &[u8], count: usize) -> Option<u32> {
    let (head, tail) = rest.split_at_checked(count)?;
    let value = head.iter().try_fold(0, |sum, &b| Some(sum * 10 + char::from(b).to_digit(10)?))?;
    *rest = tail;
    Some(value)
}

#[inline(always)]
fn symbol(rest: &mut &[u8], any_of: &[u8]) -> Option<u8> {
    let (&first, tail) = rest.split_first().filter(|(first, _)| any_of.contains(first))?;
    *rest = tail;
    Some(first)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn zones_give_the_same_instant() {
        for text in [
            "2021-07-30T18:11:24.594Z",
            "2021-07-30 18:11:24.594000999",
            "2021-07-30T20:11:24.594+02",
            "2021-07-30 12:41:24.594 -0530",
        ] {
            assert_eq!(Moment::parse(text).unwrap().to_timestamp(), 1627668684594000, "{text}");
        }
    }

    #[test]
    fn neither_a_time_nor_a_zone_is_dropped() {
        assert_eq!(Moment::parse("1969-12-31").unwrap().to_date(), Some(-1));
        assert_eq!(Moment::parse("1970-01-02 00:01").unwrap().to_date(), None);
        assert_eq!(Moment::parse("1970-01-02T00:00Z").unwrap().to_timestamp_ntz(), None);
        for text in ["2023-02-29", "2024-01-01T25:00", "2024-01-01Z", "2024-01-01T10:00+2", "é"] {
            assert_eq!(Moment::parse(text), None, "{text}");
        }
    }
}
