//! Interned symbols. They are never freed, so a symbol is a plain pointer.

use dashmap::DashMap;
use std::cmp::Ordering;
use std::fmt;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::LazyLock;

#[derive(Clone, Copy)]
pub struct Sym(pub(crate) &'static Interned);

pub(crate) struct Interned {
    bytes: &'static [u8],
    text: &'static str,
    hash: u64,
    /// The first bytes as a number, which orders most symbols without a look at their names.
    start: u64,
}

type Table = DashMap<&'static [u8], Sym, foldhash::fast::RandomState>;
static TABLE: LazyLock<Table> = LazyLock::new(|| {
    DashMap::with_capacity_and_hasher_and_shard_amount(512, Default::default(), 16)
});

/// The symbol with this literal name, looked up once.
#[macro_export]
macro_rules! sym {
    ($name:literal) => {{
        static SYM: ::std::sync::LazyLock<$crate::Sym> =
            ::std::sync::LazyLock::new(|| $crate::Sym::new($name));
        *SYM
    }};
}

impl Sym {
    pub fn new(name: &str) -> Self {
        Self::from_bytes(name.as_bytes())
    }

    pub fn from_bytes(name: &[u8]) -> Self {
        Self::find(name).unwrap_or_else(|| {
            let bytes: &'static [u8] = Box::leak(name.into());
            *TABLE.entry(bytes).or_insert_with(|| {
                let text = std::str::from_utf8(bytes)
                    .unwrap_or_else(|_| String::from_utf8_lossy(bytes).into_owned().leak());
                let hash = TABLE.hasher().hash_one(bytes);
                let start = u64::from_be_bytes(std::array::from_fn(|at| {
                    bytes.get(at).copied().unwrap_or(0)
                }));
                Self(Box::leak(Box::new(Interned { bytes, text, hash, start })))
            })
        })
    }

    /// The symbol of that name, if one was ever made.
    pub fn find(name: &[u8]) -> Option<Self> {
        TABLE.get(name).map(|found| *found)
    }

    #[inline]
    pub fn as_bytes(self) -> &'static [u8] {
        self.0.bytes
    }

    /// The name, with U+FFFD for bytes that are not UTF-8.
    #[inline]
    pub fn as_str(self) -> &'static str {
        self.0.text
    }

    #[inline]
    pub(crate) fn hash64(self) -> u64 {
        self.0.hash
    }

    /// Whether it starts with a capital, as the names of modules and types do.
    pub fn is_module(self) -> bool {
        self.as_str().starts_with(char::is_uppercase)
    }
}

impl PartialEq for Sym {
    #[inline]
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl Eq for Sym {}

impl Hash for Sym {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.0.hash);
    }
}

impl Ord for Sym {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        if self == other {
            return Ordering::Equal;
        }
        self.0.start.cmp(&other.0.start).then_with(|| self.0.bytes.cmp(other.0.bytes))
    }
}

impl PartialOrd for Sym {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

/// The bare name, without a colon.
impl fmt::Display for Sym {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.as_str())
    }
}

impl fmt::Debug for Sym {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}
