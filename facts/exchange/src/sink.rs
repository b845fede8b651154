//! Where facts come from and go to.

use std::io::Write;

use kc3_lang::{Fault, Value};

use crate::message::Remark;

pub type Triple = [Value; 3];

/// Where a reader puts what it finds.
pub trait Sink {
    fn fact(&mut self, fact: Triple) -> Result<(), Fault>;
    fn notice(&mut self, text: String);
    /// Whether the value was a subject before this import or, if it is a symbol, an object.
    fn had(&self, node: &Value) -> bool;
}

/// The facts to write, in order of subject, predicate and object.
pub type Facts<'a> = &'a mut dyn Iterator<Item = Triple>;
pub type Output<'a> = &'a mut dyn Write;

impl dyn Sink + '_ {
    pub(crate) fn remarks(&mut self, remarks: impl IntoIterator<Item = Remark>) {
        remarks.into_iter().filter_map(Remark::into_notice).for_each(|text| self.notice(text));
    }
}
