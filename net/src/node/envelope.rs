//! The subjects, and what every NATS message on them starts with.

use async_nats::Subject;
use bytes::{Buf, BufMut, Bytes};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};

const MAGIC: &[u8] = b"KC3N";
const VERSION: u8 = 1;
const FIXED_BYTES: usize = MAGIC.len() + 2 + 6 * 8 + 1;

/// The subjects of a realm, by what they start with.
pub struct Subjects(String);

fn token(name: &[u8]) -> impl std::fmt::Display {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_');
    percent_encode(name, ESCAPED)
}

impl Subjects {
    pub fn new(realm: &[u8]) -> Self {
        Self(format!("kc3.v{VERSION}.{}", token(realm)))
    }

    pub fn all(&self) -> Subject {
        format!("{}.all", self.0).into()
    }

    pub fn node(&self, name: &[u8]) -> Subject {
        format!("{}.node.{}", self.0, token(name)).into()
    }

    /// Nobody listens here, so the server itself answers a request.
    pub fn nobody(&self) -> Subject {
        format!("{}.nobody", self.0).into()
    }

    pub fn inbox(&self) -> String {
        format!("{}.inbox", self.0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Kind {
    /// A new node asks whether its name is free.
    Claim = 1,
    /// A node is there.
    #[default]
    Beacon,
    /// A piece of a stream. Without bytes it opens a link, or is a heartbeat.
    Data,
    Close,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Envelope<'a> {
    pub kind: Kind,
    pub name: &'a [u8],
    pub start: u64,
    /// The sender's number for the link, which is higher for each that it opens.
    pub session: u64,
    /// The same of the receiver, or 0 where they are not known.
    pub to_start: u64,
    pub to_session: u64,
    /// How many bytes of the stream came before.
    pub offset: u64,
    /// How many bytes of the other stream the sender has taken.
    pub acknowledged: u64,
}

impl<'a> Envelope<'a> {
    pub fn size(&self) -> usize {
        FIXED_BYTES + self.name.len()
    }

    pub fn wrap(&self, body: &[u8]) -> Bytes {
        let mut bytes: Vec<u8> = Vec::with_capacity(self.size() + body.len());
        bytes.put_slice(MAGIC);
        bytes.put_slice(&[VERSION, self.kind as u8]);
        let Self { start, session, to_start, to_session, offset, acknowledged, .. } = *self;
        for number in [start, session, to_start, to_session, offset, acknowledged] {
            bytes.put_u64_le(number);
        }
        bytes.put_u8(self.name.len() as u8);
        bytes.put_slice(self.name);
        bytes.put_slice(body);
        bytes.into()
    }

    /// `None` for bytes that are not ours.
    pub fn read(bytes: &'a [u8]) -> Option<Self> {
        let (fixed, rest) = bytes.split_at_checked(FIXED_BYTES)?;
        let mut fixed = fixed.strip_prefix(MAGIC)?.strip_prefix(&[VERSION])?;
        let number = fixed.get_u8();
        let kinds = [Kind::Claim, Kind::Beacon, Kind::Data, Kind::Close];
        let kind = kinds.into_iter().find(|kind| *kind as u8 == number)?;
        let [start, session, to_start, to_session, offset, acknowledged] =
            std::array::from_fn(|_| fixed.get_u64_le());
        let (name, body) = rest.split_at_checked(fixed.get_u8().into())?;
        let is_sound = !name.is_empty() && (kind == Kind::Data || body.is_empty());
        let envelope =
            Self { kind, name, start, session, to_start, to_session, offset, acknowledged };
        is_sound.then_some(envelope)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_envelope_is_as_documented_and_no_part_of_one_is_read() {
        let (start, session, to_start, to_session, offset, acknowledged) = (1, 2, 3, 4, 5, 6);
        let (kind, name) = (Kind::Data, b"ab".as_slice());
        let envelope =
            Envelope { kind, name, start, session, to_start, to_session, offset, acknowledged };
        let numbers = (1..=6u64).flat_map(u64::to_le_bytes).collect::<Vec<_>>();
        let bytes = envelope.wrap(b"xyz");
        assert_eq!(bytes, [b"KC3N\x01\x03", &numbers[..], b"\x02abxyz"].concat());
        assert_eq!(Envelope::read(&bytes), Some(envelope));
        assert!((0..envelope.size()).all(|end| Envelope::read(&bytes[..end]).is_none()));
    }

    #[test]
    fn a_name_is_one_token_of_a_subject() {
        let subject = Subjects::new(b"a.*").node(b"b >\r\n-_");
        assert_eq!(subject.as_str(), "kc3.v1.a%2E%2A.node.b%20%3E%0D%0A-_");
    }
}
