//! What a stream is made of. The order of variants and fields is part of version 1.

use super::limits::MESSAGE_COST;
use kc3_lang::Sym;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(pub Sym);

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0.as_bytes())
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(|bytes| Self(Sym::from_bytes(bytes)))
    }
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum GroupName {
    Symbol(Name),
    Text(Box<[u8]>),
}

/// Whom a record is for, on the node that it is for.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Target {
    Actor(u64),
    Name(Name),
    Group(GroupName),
}

/// An actor in a value, or the `from` of one of its calls.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Reference {
    pub node: Name,
    pub start: u64,
    pub actor: u64,
    pub call: Option<u64>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Question {
    /// The reply is the actor if it is alive, and else `false`.
    Find,
    /// The reply is whether it was there to kill.
    Kill,
}

/// Actors are given by their ids: `from` on the sending node, and `to` on the receiving one.
#[derive(Serialize, Deserialize)]
pub enum Record {
    /// With the message.
    Send {
        target: Target,
    },
    /// With the request. `serial` rises with each call over the link.
    Call {
        target: Target,
        from: u64,
        call: u64,
        serial: u64,
    },
    /// With the reply.
    Reply {
        to: u64,
        call: u64,
    },
    /// With a reason: the calls to the target up to that serial get no reply.
    Unanswered {
        target: Target,
        serial: u64,
    },
    Credit {
        target: Target,
        bytes: u64,
    },
    Ask {
        target: Target,
        from: u64,
        call: u64,
        question: Question,
    },
    Monitor {
        target: Target,
        from: u64,
    },
    Demonitor {
        target: Target,
        from: u64,
    },
    /// With the reason.
    Down {
        target: Target,
        to: u64,
    },
    Link {
        from: u64,
        to: u64,
    },
    Unlink {
        from: u64,
        to: u64,
    },
    /// Answers `Unlink`.
    Unlinked {
        from: u64,
        to: u64,
    },
    /// With the reason.
    Exit {
        from: u64,
        to: u64,
    },
    Join {
        group: GroupName,
        from: u64,
    },
    Leave {
        group: GroupName,
        from: u64,
    },
    /// Follows the `Join`s that a stream starts with.
    Ready,
}

impl Record {
    /// The target whose credit it uses, and how much of that with a value of so many bytes.
    pub fn cost(&self, bytes: usize, references: usize) -> Option<(&Target, u64)> {
        let (Self::Send { target } | Self::Call { target, .. }) = self else { return None };
        Some((target, bytes as u64 + MESSAGE_COST * (1 + references as u64)))
    }
}

/// The value that goes with a record.
#[derive(Default)]
pub struct Payload {
    pub references: Vec<Reference>,
    pub value: Vec<u8>,
}

impl Payload {
    /// Whether its references take no more than a value may.
    pub fn has_room_for_references(&self) -> bool {
        let size = |reference: &Reference| 32 + reference.node.0.as_bytes().len();
        self.references.iter().map(size).sum::<usize>() <= kc3_lang::codec::MAX_MESSAGE_BYTES
    }
}

/// Appends the length of the rest in four bytes, the record, the references and the value.
pub(super) fn put_frame(stream: &mut Vec<u8>, record: &Record, payload: &Payload) {
    let start = stream.len();
    stream.extend_from_slice(&[0; 4]);
    postcard::to_io(&(record, &payload.references), &mut *stream).expect("a vector takes it all");
    stream.extend_from_slice(&payload.value);
    let length = (stream.len() - start - 4) as u32;
    stream[start..start + 4].copy_from_slice(&length.to_le_bytes());
}

/// Reads a frame without its length.
pub(super) fn read_frame(frame: &[u8]) -> Option<(Record, Vec<Reference>, &[u8])> {
    let ((record, references), value) = postcard::take_from_bytes(frame).ok()?;
    Some((record, references, value))
}
