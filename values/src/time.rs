//! Dates and times in ISO 8601.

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
        let date = days_since_1970(year, month, day)?;
        let has_time = symbol(&mut rest, b"Tt ").is_some();
        let time = if has_time { time_of_day(&mut rest)? } else { 0 };
        let offset_seconds = match rest {
            [] => None,
            b"Z" if has_time => Some(0),
            _ if has_time => Some(offset(rest)?),
            _ => return None,
        };
        let local_micros = date * MICROS_PER_DAY + time;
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

/// Times are parsed by the million, and the calendar library's calls are not inlined.
#[inline(always)]
fn days_since_1970(year: u32, month: u32, day: u32) -> Option<i64> {
    const MONTH_STARTS: [u32; 13] = [0, 31, 59, 90, 120, 151, 181, 212, 243, 273, 304, 334, 365];
    const DAYS_BEFORE_1970: i64 = 719_528;
    let (end, start) = (*MONTH_STARTS.get(month as usize)?, month.checked_sub(1)?);
    let start = MONTH_STARTS[start as usize];
    let is_leap = year.is_multiple_of(4) & (!year.is_multiple_of(100) | year.is_multiple_of(400));
    let earlier_leaps = year.div_ceil(4) - year.div_ceil(100) + year.div_ceil(400);
    let days = year * 365 + earlier_leaps + start + u32::from(is_leap & (month > 2)) + day;
    let is_in_month = (1..=end - start + u32::from(is_leap & (month == 2))).contains(&day);
    is_in_month.then_some(i64::from(days) - 1 - DAYS_BEFORE_1970)
}

/// In microseconds.
#[inline(always)]
fn time_of_day(rest: &mut &[u8]) -> Option<i64> {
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
    let seconds = i64::from(hour * 3600 + minute * 60 + second);
    (hour < 24 && minute < 60 && second < 60).then_some(seconds * 1_000_000 + i64::from(micros))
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
    let values = head.iter().map(|byte| u32::from(byte.wrapping_sub(b'0')));
    (values.clone().max() < Some(10)).then_some(())?;
    let value = values.fold(0, |sum, digit| sum * 10 + digit);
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
    fn the_calendar_and_the_clock_are_those_of_chrono() {
        for year in (0..=9999_u32).step_by(25).chain(1960..2110).chain([9999]) {
            for (month, day) in (0..14).flat_map(|month| (0..33).map(move |day| (month, day))) {
                let [hour, minute, second] = [day, day * 2, month * 5];
                let text =
                    format!("{year:04}-{month:02}-{day:02}T{:02}:00:00.5", hour.min(year % 25));
                let date = chrono::NaiveDate::from_ymd_opt(year.cast_signed(), month, day);
                let micros = |time: chrono::NaiveDateTime| time.and_utc().timestamp_micros();
                let expected =
                    date.and_then(|it| it.and_hms_milli_opt(hour.min(year % 25), 0, 0, 500));
                assert_eq!(Moment::parse(&text).map(Moment::to_timestamp), expected.map(micros));
                let text = format!("1970-01-01 00:{minute:02}:{second:02}");
                let expected = (minute < 60 && second < 60).then_some(minute * 60 + second);
                let seconds = Moment::parse(&text).map(|it| (it.to_timestamp() / 1_000_000) as u32);
                assert_eq!(seconds, expected);
            }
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
