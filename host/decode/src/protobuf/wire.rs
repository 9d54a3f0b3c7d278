//! Protobuf's wire format.

pub type Problem = &'static str;

const CUT_SHORT: Problem = "it is cut short";
const DEEPEST_GROUP: usize = 100;

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Varint,
    Fixed64,
    Bytes,
    Group,
    Fixed32,
}

/// A field's value. A number has no bytes, and a zero of either kind is every type's default.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Raw<'a> {
    pub number: u64,
    pub bytes: &'a [u8],
}

pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    /// The next field's number, form and value.
    #[inline(always)]
    pub fn field(&mut self) -> Result<Option<(u32, Form, Raw<'a>)>, Problem> {
        if self.0.is_empty() {
            return Ok(None);
        }
        let (number, form) = self.tag()?;
        let form = form.ok_or("a group ends that has not begun")?;
        let value = if form == Form::Group { self.group(number, 0)? } else { self.value(form)? };
        Ok(Some((number, form, value)))
    }

    #[inline(always)]
    pub fn value(&mut self, form: Form) -> Result<Raw<'a>, Problem> {
        let number = match form {
            Form::Varint => self.varint()?,
            Form::Fixed64 => u64::from_le_bytes(self.fixed()?),
            Form::Fixed32 => u32::from_le_bytes(self.fixed()?).into(),
            Form::Bytes | Form::Group => {
                let length = self.varint()?.try_into().map_err(|_| CUT_SHORT)?;
                return Ok(Raw { number: 0, bytes: self.0.split_off(..length).ok_or(CUT_SHORT)? });
            }
        };
        Ok(Raw { number, bytes: &[] })
    }

    #[inline(always)]
    pub fn varint(&mut self) -> Result<u64, Problem> {
        let mut value = 0;
        for shift in (0..70).step_by(7) {
            let byte = *self.0.split_off_first().ok_or(CUT_SHORT)?;
            value |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(value);
            }
        }
        Err("a number is longer than ten bytes")
    }

    /// The form is `None` at the end of a group.
    #[inline(always)]
    fn tag(&mut self) -> Result<(u32, Option<Form>), Problem> {
        use Form::*;
        const FORMS: [Option<Form>; 6] =
            [Some(Varint), Some(Fixed64), Some(Bytes), Some(Group), None, Some(Fixed32)];
        let tag = u32::try_from(self.varint()?).ok().filter(|&tag| tag >= 8);
        let parts = tag.and_then(|tag| Some((tag >> 3, *FORMS.get(tag as usize & 7)?)));
        parts.ok_or("a field has no valid tag")
    }

    #[cold]
    fn group(&mut self, number: u32, depth: usize) -> Result<Raw<'a>, Problem> {
        let start = self.0;
        loop {
            let bytes = &start[..start.len() - self.0.len()];
            match self.tag()? {
                (end, None) if end == number => return Ok(Raw { number: 0, bytes }),
                (inner, Some(Form::Group)) if depth < DEEPEST_GROUP => {
                    self.group(inner, depth + 1)?
                }
                (_, None | Some(Form::Group)) => return Err("its groups do not nest properly"),
                (_, Some(form)) => self.value(form)?,
            };
        }
    }

    fn fixed<const N: usize>(&mut self) -> Result<[u8; N], Problem> {
        let (first, rest) = self.0.split_first_chunk().ok_or(CUT_SHORT)?;
        self.0 = rest;
        Ok(*first)
    }
}

pub fn unzigzag(number: u64) -> i64 {
    (number >> 1).cast_signed() ^ -(number & 1).cast_signed()
}

/// The last value of each of a message's first two fields that has the expected form.
pub fn first_two<'a>(parts: &[&'a [u8]], forms: [Form; 2]) -> Result<[Raw<'a>; 2], Problem> {
    let mut found = [Raw::default(); 2];
    for part in parts {
        let mut reader = Reader(part);
        while let Some((number, form, value)) = reader.field()? {
            if forms.get(number as usize - 1) == Some(&form) {
                found[number as usize - 1] = value;
            }
        }
    }
    Ok(found)
}
